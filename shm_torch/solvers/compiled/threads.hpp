// Spread the groups of a batch over threads, without the GIL.
#pragma once

#include <Python.h>

#include <atomic>
#include <new>
#include <thread>

#include "arrays.hpp"

template <class Work>
void run_on_threads(int threads, const Work& work) {
#ifdef _OPENMP
    // torch's idle OpenMP threads spin for a while. Threads of our own would compete with them.
#pragma omp parallel num_threads(threads)
    work();
#else
    std::vector<std::thread> others;
    try {
        while (int(others.size()) + 1 < threads) others.emplace_back(work);
    } catch (const std::exception&) {  // those that did start share the work
    }
    work();
    for (std::thread& other : others) other.join();
#endif
}

// Call `job` with each Group. It may fail only for lack of memory.
template <class Job>
void for_each_group(Py_ssize_t tasks, bool one_task, int threads, const Job& job) {
    const Py_ssize_t size = one_task ? 1 : LANES;
    std::atomic<Py_ssize_t> next{0};
    std::atomic<bool> out_of_memory{false};
    auto work = [&] {
        try {
            for (Py_ssize_t first; (first = next.fetch_add(size)) < tasks;)
                job(Group{first, int(std::min(size, tasks - first)), one_task});
        } catch (const std::bad_alloc&) {
            out_of_memory = true;
        }
    };
    Py_BEGIN_ALLOW_THREADS
    if (tasks > size && threads > 1) run_on_threads(threads, work);
    else work();
    Py_END_ALLOW_THREADS
    if (out_of_memory) throw std::bad_alloc();
}
