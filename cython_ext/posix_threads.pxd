# POSIX threads and sequentially consistent atomics. Call nothing here without HAS_THREADS.

cdef extern from *:
    """
    #if defined(__GNUC__) && (defined(__unix__) || defined(__APPLE__))
    #include <pthread.h>
    #include <sched.h>
    #include <time.h>
    #define SO_HAS_THREADS 1
    #define so_load(p) __atomic_load_n(p, __ATOMIC_SEQ_CST)
    #define so_store(p, value) __atomic_store_n(p, value, __ATOMIC_SEQ_CST)
    #define so_replace(p, old, value) \\
        (so_load(p) == (old) && __sync_bool_compare_and_swap(p, old, value))

    typedef struct {
        pthread_t id; pthread_mutex_t lock; pthread_cond_t bell; int dozes;
    } so_thread;
    #define so_join(t) pthread_join((t)->id, NULL)
    #define so_in_forked_child(function) pthread_atfork(NULL, NULL, function)
    #define so_give_way() sched_yield()

    static int so_start(so_thread* t, void* (*function)(void*), void* argument) {
        t->lock = (pthread_mutex_t) PTHREAD_MUTEX_INITIALIZER;
        t->bell = (pthread_cond_t) PTHREAD_COND_INITIALIZER;
        return pthread_create(&t->id, NULL, function, argument) == 0;
    }
    /* Each side stores before it loads, so one of them sees the other. */
    static void so_sleep(so_thread* t, int* news) {
        pthread_mutex_lock(&t->lock);
        so_store(&t->dozes, 1);
        while (so_load(&t->dozes) && !so_load(news)) pthread_cond_wait(&t->bell, &t->lock);
        so_store(&t->dozes, 0);
        pthread_mutex_unlock(&t->lock);
    }
    static void so_tell(so_thread* t, int* news, int value) {
        so_store(news, value);
        if (!so_load(&t->dozes)) return;
        pthread_mutex_lock(&t->lock);
        so_store(&t->dozes, 0);
        pthread_mutex_unlock(&t->lock);
        pthread_cond_signal(&t->bell);
    }
    static double so_now(void) {
        struct timespec time;
        clock_gettime(CLOCK_MONOTONIC, &time);
        return time.tv_sec + 1e-9 * time.tv_nsec;
    }
    #else
    #define SO_HAS_THREADS 0
    typedef int so_thread;
    #define so_load(p) 0
    #define so_store(p, value)
    #define so_replace(p, old, value) 0
    #define so_join(t)
    #define so_in_forked_child(function)
    #define so_give_way()
    #define so_start(t, function, argument) 0
    #define so_sleep(t, news)
    #define so_tell(t, news, value)
    #define so_now() 0.0
    #endif

    #if defined(__GNUC__) && (defined(__x86_64__) || defined(__i386__))
    #define so_pause() __builtin_ia32_pause()
    #else
    #define so_pause()
    #endif
    """
    const bint HAS_THREADS "SO_HAS_THREADS"
    int load "so_load"(int* place) nogil
    void store "so_store"(int* place, int value) nogil
    bint replace "so_replace"(int* place, int old, int value) nogil

    ctypedef struct Thread "so_thread":
        pass
    bint start "so_start"(Thread* thread, void* (*function)(void*) noexcept nogil, void* it) nogil
    void join "so_join"(Thread* thread) nogil
    void in_forked_child "so_in_forked_child"(void (*function)() noexcept nogil)
    # `sleep` returns once `tell` has been called, or at once if the news is not zero.
    void sleep "so_sleep"(Thread* thread, int* news) nogil
    void tell "so_tell"(Thread* thread, int* news, int value) nogil
    void give_way "so_give_way"() nogil
    void pause "so_pause"() nogil
    double now "so_now"() nogil  # seconds
