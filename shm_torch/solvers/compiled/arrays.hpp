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

    char* at(Py_ssize_t task, int line, int i) const {
        const Py_ssize_t* strides = view.strides;
        return static_cast<char*>(view.buf) + task * strides[0] + line * strides[1] + i * strides[2];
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
    Vector read(Py_ssize_t first, int line = 0) const {
        Vector values(length());
        for (int lane = 0; lane < LANES; ++lane) {
            Py_ssize_t task = std::min(first + lane, tasks() - 1);
            for (int i = 0; i < length(); ++i)
                values[i][lane] = *reinterpret_cast<const double*>(at(task, line, i));
        }
        return values;
    }

    void write(Py_ssize_t first, const Vector& values) const {
        for (int lane = 0; lane < LANES && first + lane < tasks(); ++lane)
            for (int i = 0; i < length(); ++i)
                *reinterpret_cast<double*>(at(first + lane, 0, i)) = values[i][lane];
    }
};
