// The Python module. setup.py builds it once for each instruction set, under the name MODULE.
#include "arrays.hpp"
#include "lowrank.hpp"
#include "threads.hpp"

namespace {

constexpr Py_ssize_t MAX_ROWS = 1 << 24, MAX_WIDTH = 1 << 14;  // so that indices fit in an int

// All tasks' problems. A's rows are [kron(left_i, right_i), signs_i].
struct Batch {
    bool one_task;  // at a time in the lanes
    Array left, right, signs, upper, norms, ridge;
    Py_ssize_t tasks, rows, width;

    explicit Batch(PyObject* const* given)
        : one_task(given[0] == Py_True), left(given[1]), right(given[2]), signs(given[3]),
          upper(given[4]), norms(given[5]), ridge(given[6]), tasks(upper.tasks()),
          rows(upper.length()), width(left.lines() * right.lines() + 1) {
        if (rows < 1 || rows > MAX_ROWS || width > MAX_WIDTH)
            throw std::invalid_argument("The tasks are empty or too large.");
        for (const Array* array : {&left, &right}) array->require(tasks, array->lines(), rows);
        require(rows, {&signs, &upper, &norms});
        require(width, {&ridge});
    }

    void require(Py_ssize_t length, std::initializer_list<const Array*> arrays) const {
        for (const Array* array : arrays) array->require(tasks, 1, length);
    }

    Problem read(Group group) const {
        Vector last = group.read_rows(signs);
        Problem problem(last.size(), width, one_task);
        std::vector<Vector> factors;
        for (int b = 0; b < right.lines(); ++b) factors.push_back(group.read_rows(right, b));
        int column = 0;
        for (int a = 0; a < left.lines(); ++a) {
            Vector scale = group.read_rows(left, a);
            for (const Vector& factor : factors) {
                for (int i = 0; i < problem.rows; ++i)
                    problem.entry(i, column) = scale[i] * factor[i];
                ++column;
            }
        }
        for (int i = 0; i < problem.rows; ++i) problem.entry(i, column) = last[i];
        problem.upper = group.read_rows(upper);
        problem.norms = group.read_rows(norms);
        problem.ridge = group.read_whole(ridge);
        return problem;
    }
};

// Takes a Batch, dual_only, and the results w, alpha, free and steps.
void solve_batch(int threads, PyObject* const* given) {
    Batch batch(given);
    bool dual_only = given[7] == Py_True;
    Array w(given[8]), alpha(given[9]), free(given[10]), steps(given[11]);
    batch.require(batch.width, {&w});
    batch.require(batch.rows, {&alpha, &free});
    batch.require(1, {&steps});

    for_each_group(batch.tasks, batch.one_task, threads, [&](Group group) {
        Problem problem = batch.read(group);
        problem.dual_only = dual_only;
        Result result = solve(problem);
        group.write_whole(w, result.point.w);
        group.write_rows(alpha, result.point.alpha);
        group.write_rows(free, result.free);
        group.write_whole(steps, Vector(1, result.steps));
    });
}

// Takes a Batch, freedom, stationarity, margin, and the results w and alpha.
void solve_faces(int threads, PyObject* const* given) {
    Batch batch(given);
    Array freedom(given[7]), stationarity(given[8]), margin(given[9]);
    Array w(given[10]), alpha(given[11]);
    batch.require(batch.width, {&stationarity, &w});
    batch.require(batch.rows, {&freedom, &margin, &alpha});

    for_each_group(batch.tasks, batch.one_task, threads, [&](Group group) {
        Point point = solve_face(batch.read(group), group.read_rows(freedom),
                                 group.read_whole(stationarity), group.read_rows(margin));
        group.write_whole(w, point.w);
        group.write_rows(alpha, point.alpha);
    });
}

// Call `function` with the number of threads and `count` more arguments, and raise what it throws.
template <void function(int, PyObject* const*), int count>
PyObject* guarded(PyObject*, PyObject* const* arguments, Py_ssize_t given) {
    if (given != count + 1) return PyErr_Format(PyExc_TypeError, "Takes %d arguments.", count + 1);
    long threads = PyLong_AsLong(arguments[0]);
    if (PyErr_Occurred()) return nullptr;
    try {
        function(threads, arguments + 1);
    } catch (const std::bad_alloc&) {
        return PyErr_NoMemory();
    } catch (const std::exception& error) {
        PyErr_Clear();
        return PyErr_Format(PyExc_ValueError, "%s", error.what());
    }
    Py_RETURN_NONE;
}

// The instruction sets that this CPU can run, best first. Ask only the portable build.
PyObject* supported(PyObject*, PyObject*) {
#ifdef __x86_64__
    bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq"))
        return Py_BuildValue("(sss)", "avx512", "avx2", "portable");
    if (avx2) return Py_BuildValue("(ss)", "avx2", "portable");
#endif
    return Py_BuildValue("(s)", "portable");
}

// As INTERFACE in builds.py.
PyObject* interface_number(PyObject*, PyObject*) { return PyLong_FromLong(1); }

template <class Function>
PyCFunction method(Function* function) {
    return reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(function));
}

PyMethodDef methods[] = {
    {"solve", method(guarded<solve_batch, 12>), METH_FASTCALL, nullptr},
    {"solve_face", method(guarded<solve_faces, 12>), METH_FASTCALL, nullptr},
    {"supported", supported, METH_NOARGS, nullptr},
    {"interface", interface_number, METH_NOARGS, nullptr},
    {},
};

// A call shares nothing with another: there is no global state, and its arguments are only read,
// but for the results, which the caller has made for it alone.
PyModuleDef_Slot slots[] = {
#ifdef Py_mod_gil
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "lanes", nullptr, 0, methods, slots, nullptr, nullptr, nullptr,
};

}  // namespace

#define JOIN(a, b) a##b
#define INITIALISER(name) JOIN(PyInit_, name)
PyMODINIT_FUNC INITIALISER(MODULE)() { return PyModuleDef_Init(&definition); }
