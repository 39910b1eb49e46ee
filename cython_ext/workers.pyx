"""Threads that are offered a part each. The caller takes back those that nobody has begun.

So it never waits for a worker that is starting, waking or without a core, as it would for some
milliseconds at a barrier of OpenMP's.
"""

from libc.string cimport memset

from .parallel cimport MAX_PARTS
from .posix_threads cimport (
    HAS_THREADS, Thread, give_way, in_forked_child, join, load, now, pause, replace, sleep, start,
    store, tell,
)

import os

cdef extern from *:
    """
    #ifdef _OPENMP
    #include <omp.h>
    #else
    #define omp_set_num_threads(count)
    #endif
    """
    void omp_set_num_threads(int count) nogil

# Seconds of waiting after which a thread offers its core to others, and an idle worker sleeps.
cdef double GIVING_WAY_AFTER = 1e-4
cdef double SLEEPING_AFTER = 0 if os.getenv("OMP_WAIT_POLICY", "").lower() == "passive" else 2e-3

cdef enum:
    IDLE = 0
    OFFERED
    BEGUN
    DISMISSED

cdef struct Worker:
    int state
    int part
    Task task
    void* context
    double seconds  # that its part took
    char[128] margin  # since a waiting worker keeps reading what lies above
    int is_borrowed  # by one caller, who alone may offer, start or dismiss
    bint is_started
    Thread thread
    char[128] last_margin

cdef Worker[MAX_PARTS] workers


cdef double linger(double since) noexcept nogil:
    """One turn of a wait. Returns its length so far."""
    cdef double waited = now() - since
    if waited > GIVING_WAY_AFTER:
        give_way()
    pause()
    return waited


cdef void* serve(void* argument) noexcept nogil:
    cdef Worker* worker = <Worker*> argument
    cdef double since = now()
    omp_set_num_threads(1)  # or a BLAS that threads through OpenMP starts a team in each worker
    while load(&worker.state) != DISMISSED:
        if replace(&worker.state, OFFERED, BEGUN):
            since = now()
            worker.task(worker.context, worker.part)
            worker.seconds = now() - since
            since += worker.seconds
            store(&worker.state, IDLE)
        elif linger(since) > SLEEPING_AFTER:
            sleep(&worker.thread, &worker.state)
            since = now()
    return NULL


cdef int borrow(Worker** team, int wanted) noexcept nogil:
    """Fewer, if other callers hold the rest or the system refuses a thread."""
    cdef int k, count = 0
    cdef Worker* worker
    for k in range(MAX_PARTS):
        worker = &workers[k]
        if count == wanted:
            break
        if replace(&worker.is_borrowed, False, True):
            worker.is_started = worker.is_started or start(&worker.thread, serve, worker)
            if not worker.is_started:
                store(&worker.is_borrowed, False)
                break
            team[count], count = worker, count + 1
    return count


cdef double share_with_workers(Task task, void* context, int parts) noexcept nogil:
    """Returns the sum of the parts' times."""
    cdef (Worker*)[MAX_PARTS] team
    cdef Worker* worker
    cdef int k, count = borrow(team, parts - 1)
    for k in range(count):
        worker = team[k]
        worker.task, worker.context = task, context
        worker.part, worker.seconds = parts - count + k, 0
        tell(&worker.thread, &worker.state, OFFERED)
    cdef double started = now()
    for k in range(parts - count):
        task(context, k)
    for k in range(count):
        if replace(&team[k].state, OFFERED, IDLE):
            task(context, team[k].part)
    cdef double finished = now(), seconds = finished - started
    for k in range(count):
        while load(&team[k].state) != IDLE:
            linger(finished)
        seconds += team[k].seconds
        store(&team[k].is_borrowed, False)
    return seconds


cdef void forget_workers() noexcept nogil:
    memset(workers, 0, sizeof(workers))


def _dismiss_idle_workers():
    """Python warns of a fork beside other threads."""
    cdef int k
    cdef Worker* worker
    for k in range(MAX_PARTS):
        worker = &workers[k]
        if replace(&worker.is_borrowed, False, True):
            if worker.is_started:
                tell(&worker.thread, &worker.state, DISMISSED)
                join(&worker.thread)
                worker.state, worker.is_started = IDLE, False
            store(&worker.is_borrowed, False)


if HAS_THREADS:
    os.register_at_fork(before=_dismiss_idle_workers)
    in_forked_child(forget_workers)
