"""Runs long parts in legs, so that a fast and a slow thread can trade them half-way.

Cores differ in speed where a host is shared or a processor is hybrid. Once two threads have done
one part's worth between them, each is left, after a trade, with as much as it has done, and they
finish together. Every part keeps its own sums and their order, so no bit of the result changes.
"""

from .parallel cimport MAX_PARTS, run_parts
from .posix_threads cimport HAS_THREADS, load, now, replace, store
from .workers cimport linger

cdef int64_t LEGS_FROM = 100000  # units of work in a part

# A trade moves both parts' data to the other core's cache, which a short lead would not repay.
cdef double LEAST_LEAD = 3  # legs
cdef double LEAST_LEAD_SECONDS = 5e-5

cdef enum:
    CLOSED = -2
    OPEN = -1

cdef struct Progress:  # of one part
    int legs_done
    int offer  # OPEN during the first half; or the part that its thread is to take instead
    char[128] margin

cdef struct Relay:
    LegTask task
    void* context
    int parts
    Progress[MAX_PARTS] progress


cdef inline int run_leg(Relay* relay, int part) noexcept nogil:
    """Returns the number that are done."""
    cdef int number = relay.progress[part].legs_done
    relay.task(relay.context, Leg(part, number, LEGS))
    store(&relay.progress[part].legs_done, number + 1)
    return number + 1


cdef (int, int) hindmost(Relay* relay) noexcept nogil:
    """Of the open parts, with the legs that it has done; LEGS of them if there is none."""
    cdef int part, done, found = 0, fewest = LEGS
    for part in range(relay.parts):
        done = load(&relay.progress[part].legs_done)
        if done < fewest and load(&relay.progress[part].offer) == OPEN:
            found, fewest = part, done
    return found, fewest


cdef int part_to_finish(Relay* relay, int part, double seconds_a_leg) noexcept nogil:
    """For a thread that is half-way. It can get no offer any more, so none wait in a circle."""
    cdef int other, behind, done = LEGS // 2
    cdef double since
    while done < LEGS:
        other, behind = hindmost(relay)
        if done - behind < max(LEAST_LEAD, LEAST_LEAD_SECONDS / seconds_a_leg):
            break
        if done + behind + 1 < LEGS:  # the other ends its leg first
            done = run_leg(relay, part)
        elif replace(&relay.progress[other].offer, OPEN, part):
            since = now()
            while load(&relay.progress[other].offer) != CLOSED:
                linger(since)
            return other
    return part


cdef void run_legs(void* context, int part) noexcept nogil:
    cdef Relay* relay = <Relay*> context
    cdef Progress* own = &relay.progress[part]
    cdef double started = now()
    store(&own.offer, OPEN)
    while own.legs_done < LEGS // 2 and load(&own.offer) == OPEN:
        run_leg(relay, part)
    if replace(&own.offer, OPEN, CLOSED):
        part = part_to_finish(relay, part, (now() - started) / (LEGS // 2))
    else:
        part = load(&own.offer)
        store(&own.offer, CLOSED)
    while relay.progress[part].legs_done < LEGS:
        run_leg(relay, part)


cdef void run_whole(void* context, int part) noexcept nogil:
    cdef const Relay* relay = <const Relay*> context
    relay.task(relay.context, Leg(part, 0, 1))


cdef void run_relay(LegTask task, void* context, int parts, int64_t work) noexcept nogil:
    """`work` is that of all the parts. A task must keep nothing in its thread between legs."""
    cdef Relay relay
    cdef int part
    relay.task, relay.context, relay.parts = task, context, parts
    if parts < 2 or work < LEGS_FROM * parts or not HAS_THREADS:
        run_parts(run_whole, &relay, parts)
        return
    for part in range(parts):
        relay.progress[part].legs_done, relay.progress[part].offer = 0, CLOSED
    run_parts(run_legs, &relay, parts)
