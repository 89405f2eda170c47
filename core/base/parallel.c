#include "core/base/parallel.h"

#include <glib.h>
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>

typedef struct {
    EspfsTask *task;
    void *data;
    size_t count;
    atomic_size_t next_index;
    atomic_uint next_worker;
} Loop;

static void *work(void *data)
{
    Loop *loop = data;
    const unsigned worker = atomic_fetch_add(&loop->next_worker, 1);
    for (size_t i; (i = atomic_fetch_add(&loop->next_index, 1)) < loop->count;)
        loop->task(loop->data, i, worker);
    return NULL;
}

void espfs_parallel(unsigned threads, size_t count, EspfsTask *task, void *data)
{
    Loop loop = {.task = task, .data = data, .count = count};
    const size_t wanted = MIN(threads, count);
    g_autofree pthread_t *helpers = wanted > 1 ? g_new(pthread_t, wanted - 1) : NULL;
    size_t started = 0;

    /* If the system refuses a thread, the others do its share. */
    while (started + 1 < wanted && pthread_create(&helpers[started], NULL, work, &loop) == 0)
        started++;
    work(&loop);
    while (started > 0)
        pthread_join(helpers[--started], NULL);
}

unsigned espfs_processors(void)
{
    cpu_set_t allowed;
    if (sched_getaffinity(0, sizeof allowed, &allowed) != 0)
        return g_get_num_processors();
    return (unsigned)CPU_COUNT(&allowed);
}
