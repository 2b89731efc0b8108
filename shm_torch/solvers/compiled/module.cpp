// The Python module. setup.py builds it once for each instruction set, under the name MODULE.
#include "arrays.hpp"
#include "lowrank.hpp"
#include "threads.hpp"

namespace {

constexpr Py_ssize_t MAX_ROWS = 1 << 24, MAX_WIDTH = 1 << 14;  // so that indices fit in an int

// All tasks' problems. A's rows are [kron(left_i, right_i), signs_i].
struct Batch {
    Array left, right, signs, upper, norms, ridge;
    Py_ssize_t tasks, rows, width;

    explicit Batch(PyObject* const* arrays)
        : left(arrays[0]), right(arrays[1]), signs(arrays[2]), upper(arrays[3]), norms(arrays[4]),
          ridge(arrays[5]), tasks(upper.tasks()), rows(upper.length()),
          width(left.lines() * right.lines() + 1) {
        if (rows > MAX_ROWS || width > MAX_WIDTH) throw std::invalid_argument("Too large a task.");
        for (const Array* array : {&left, &right}) array->require(tasks, array->lines(), rows);
        for (const Array* array : {&signs, &upper, &norms}) array->require(tasks, 1, rows);
        ridge.require(tasks, 1, width);
    }

    Problem group(Py_ssize_t first) const {
        Problem problem(rows, width);
        std::vector<Vector> factors;
        for (int b = 0; b < right.lines(); ++b) factors.push_back(right.read(first, b));
        int column = 0;
        for (int a = 0; a < left.lines(); ++a) {
            Vector scale = left.read(first, a);
            for (const Vector& factor : factors) {
                for (int i = 0; i < rows; ++i) problem.row(i)[column] = scale[i] * factor[i];
                ++column;
            }
        }
        Vector last = signs.read(first);
        for (int i = 0; i < rows; ++i) problem.row(i)[column] = last[i];
        problem.upper = upper.read(first);
        problem.norms = norms.read(first);
        problem.ridge = ridge.read(first);
        return problem;
    }
};

// (threads, the six arrays of a Batch, dual_only, and the results w, alpha, free and steps)
void solve_batch(int threads, PyObject* const* arguments) {
    Batch batch(arguments);
    bool dual_only = arguments[6] == Py_True;
    Array w(arguments[7], true), alpha(arguments[8], true), free(arguments[9], true);
    Array steps(arguments[10], true);
    w.require(batch.tasks, 1, batch.width);
    for (const Array* array : {&alpha, &free}) array->require(batch.tasks, 1, batch.rows);
    steps.require(batch.tasks, 1, 1);

    for_each_group(batch.tasks, threads, [&](Py_ssize_t first) {
        Problem problem = batch.group(first);
        problem.dual_only = dual_only;
        Result result = solve(problem);
        w.write(first, result.point.w);
        alpha.write(first, result.point.alpha);
        free.write(first, result.free);
        steps.write(first, Vector(1, result.steps));
    });
}

// (threads, the six arrays of a Batch, freedom, stationarity, margin, and the results w and alpha)
void solve_faces(int threads, PyObject* const* arguments) {
    Batch batch(arguments);
    Array freedom(arguments[6]), stationarity(arguments[7]), margin(arguments[8]);
    Array w(arguments[9], true), alpha(arguments[10], true);
    for (const Array* array : {&stationarity, &w}) array->require(batch.tasks, 1, batch.width);
    for (const Array* array : {&freedom, &margin, &alpha}) array->require(batch.tasks, 1, batch.rows);

    for_each_group(batch.tasks, threads, [&](Py_ssize_t first) {
        Point point = solve_face(batch.group(first), freedom.read(first), stationarity.read(first),
                                 margin.read(first));
        w.write(first, point.w);
        alpha.write(first, point.alpha);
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

template <class Function>
PyCFunction method(Function* function) {
    return reinterpret_cast<PyCFunction>(reinterpret_cast<void (*)()>(function));
}

PyMethodDef methods[] = {
    {"solve", method(guarded<solve_batch, 11>), METH_FASTCALL, nullptr},
    {"solve_face", method(guarded<solve_faces, 11>), METH_FASTCALL, nullptr},
    {"supported", supported, METH_NOARGS, nullptr},
    {},
};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "lanes", nullptr, 0, methods, nullptr, nullptr, nullptr, nullptr,
};

}  // namespace

#define JOIN(a, b) a##b
#define INITIALISER(name) JOIN(PyInit_, name)
PyMODINIT_FUNC INITIALISER(MODULE)() { return PyModuleDef_Init(&definition); }
