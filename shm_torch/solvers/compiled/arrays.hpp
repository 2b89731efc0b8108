// NumPy arrays that lead with the task dimension, read and written a group of tasks at a time.
#pragma once

#include <Python.h>

#include <algorithm>
#include <cstring>
#include <stdexcept>

#include "lanes.hpp"

// A float64 array (B, count, length) of any strides, held for as long as this object lives.
class Array {
    Py_buffer view;

    double& at(Py_ssize_t task, int line, int i) const {
        Py_ssize_t offset = task * view.strides[0] + line * view.strides[1] + i * view.strides[2];
        return *reinterpret_cast<double*>(static_cast<char*>(view.buf) + offset);
    }

  public:
    explicit Array(PyObject* object, bool writable = false) {
        if (PyObject_GetBuffer(object, &view, writable ? PyBUF_RECORDS : PyBUF_RECORDS_RO))
            throw std::invalid_argument("Expected an array, and a writable one for a result.");
        if (view.ndim != 3 || std::strcmp(view.format, "d") != 0) {
            PyBuffer_Release(&view);
            throw std::invalid_argument("Expected a float64 array of three dimensions.");
        }
    }
    Array(const Array&) = delete;
    Array& operator=(const Array&) = delete;
    ~Array() { PyBuffer_Release(&view); }

    Py_ssize_t tasks() const { return view.shape[0]; }
    Py_ssize_t lines() const { return view.shape[1]; }
    Py_ssize_t length() const { return view.shape[2]; }

    void require(Py_ssize_t tasks, Py_ssize_t lines, Py_ssize_t length) const {
        if (tasks != this->tasks() || lines != this->lines() || length != this->length())
            throw std::invalid_argument("The arrays' shapes do not match.");
    }

    // One line of the tasks from `first` on. Lanes past the end repeat the last task.
    Vector read_tasks(Py_ssize_t first, int count, int line) const {
        Vector values(length());
        for (int lane = 0; lane < LANES; ++lane)
            for (int i = 0; i < length(); ++i)
                values[i][lane] = at(first + std::min(lane, count - 1), line, i);
        return values;
    }

    void write_tasks(Py_ssize_t first, int count, const Vector& values) const {
        for (int lane = 0; lane < count; ++lane)
            for (int i = 0; i < length(); ++i) at(first + lane, 0, i) = values[i][lane];
    }

    // One line of one task, dealt out to the lanes. Those past the end hold 0.
    Vector read_dealt(Py_ssize_t task, int line) const {
        Vector values((length() + LANES - 1) / LANES);
        for (int i = 0; i < length(); ++i) values[i / LANES][i % LANES] = at(task, line, i);
        return values;
    }

    void write_dealt(Py_ssize_t task, const Vector& values) const {
        for (int i = 0; i < length(); ++i) at(task, 0, i) = values[i / LANES][i % LANES];
    }
};

// The tasks that fill the lanes at one time. `rows` have an entry for each row of a task, and
// `whole` arrays, such as w, do not.
struct Group {
    Py_ssize_t first;
    int count;
    bool one_task;

    Vector read_whole(const Array& array) const { return array.read_tasks(first, count, 0); }

    Vector read_rows(const Array& array, int line = 0) const {
        return one_task ? array.read_dealt(first, line) : array.read_tasks(first, count, line);
    }

    void write_whole(const Array& array, const Vector& values) const {
        array.write_tasks(first, count, values);
    }

    void write_rows(const Array& array, const Vector& values) const {
        one_task ? array.write_dealt(first, values) : array.write_tasks(first, count, values);
    }
};
