#include "core/base/stages.h"

#include <glib.h>
#include <pthread.h>

struct EspfsStages {
    const size_t *steps;
    size_t count;
    EspfsStageTask *task;
    void *data;

    pthread_mutex_t lock;
    pthread_cond_t opened;
    size_t stage;
    size_t begun; /* of its steps */
    size_t done;
    bool failed;
};

EspfsStages *espfs_stages_new(const size_t *steps, size_t count, EspfsStageTask *task, void *data)
{
    EspfsStages *stages = g_new(EspfsStages, 1);
    *stages = (EspfsStages){.steps = steps, .count = count, .task = task, .data = data};
    pthread_mutex_init(&stages->lock, NULL);
    pthread_cond_init(&stages->opened, NULL);
    return stages;
}

bool espfs_stages_end(EspfsStages *stages)
{
    const bool complete = stages->stage == stages->count && !stages->failed;
    pthread_cond_destroy(&stages->opened);
    pthread_mutex_destroy(&stages->lock);
    g_free(stages);
    return complete;
}

/* Gives up the lock meanwhile. */
static void take_step(EspfsStages *stages)
{
    const size_t stage = stages->stage;
    const size_t step = stages->begun++;
    pthread_mutex_unlock(&stages->lock);
    const bool succeeded = stages->task(stages->data, stage, step);
    pthread_mutex_lock(&stages->lock);
    stages->done++;
    stages->failed |= !succeeded;
}

/* The thread that opens a stage takes its first step, so nobody is woken for a lone one. */
static void open_next(EspfsStages *stages)
{
    stages->begun = stages->done = 0;
    if (++stages->stage < stages->count && stages->steps[stages->stage] > 1)
        pthread_cond_broadcast(&stages->opened);
}

void espfs_stages_work(EspfsStages *stages)
{
    pthread_mutex_lock(&stages->lock);
    while (stages->stage < stages->count && !stages->failed) {
        if (stages->begun < stages->steps[stages->stage])
            take_step(stages);
        else if (stages->done == stages->begun)
            open_next(stages);
        else
            pthread_cond_wait(&stages->opened, &stages->lock);
    }
    pthread_cond_broadcast(&stages->opened);
    pthread_mutex_unlock(&stages->lock);
}
