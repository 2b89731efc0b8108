// Tensors that lead with the task dimension, read and written a group of tasks at a time.
#pragma once

#include <Python.h>

#include <algorithm>
#include <cstdint>
#include <stdexcept>

#include "lanes.hpp"

// What a DLPack capsule starts with. That standard hands a tensor over with no link to libtorch.
struct Packed {
    void* data;
    int32_t device_type, device_index, dimensions;
    uint8_t number_type, bits;
    uint16_t lanes;
    const int64_t *shape, *strides;
    uint64_t byte_offset;

    bool is_cpu_float64() const { return device_type == 1 && number_type == 2 && bits == 64; }
};

// A view of a tensor (B, lines, length), or (B, length) for one line, with any strides.
class Array {
    double* data;
    Py_ssize_t shape[3], strides[3];

    double& at(Py_ssize_t task, int line, int i) const {
        return data[task * strides[0] + line * strides[1] + i * strides[2]];
    }

  public:
    explicit Array(PyObject* capsule) {
        auto* tensor = static_cast<const Packed*>(PyCapsule_GetPointer(capsule, "dltensor"));
        if (!tensor || !tensor->is_cpu_float64() || !tensor->data || !tensor->strides ||
            tensor->dimensions < 2 || tensor->dimensions > 3)
            throw std::invalid_argument("Expected a float64 CPU tensor of 2 or 3 dimensions.");
        data = reinterpret_cast<double*>(static_cast<char*>(tensor->data) + tensor->byte_offset);
        int last = tensor->dimensions - 1;
        shape[0] = tensor->shape[0], strides[0] = tensor->strides[0];
        shape[1] = last == 2 ? tensor->shape[1] : 1, strides[1] = tensor->strides[1];
        shape[2] = tensor->shape[last], strides[2] = tensor->strides[last];
    }

    Py_ssize_t tasks() const { return shape[0]; }
    Py_ssize_t lines() const { return shape[1]; }
    Py_ssize_t length() const { return shape[2]; }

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
