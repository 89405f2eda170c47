/* Work in stages, on whichever threads come by. The steps of a stage run side by side, and the next
 * stage begins when they are all done. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

typedef struct EspfsStages EspfsStages;

/* Returns false to end the work. */
typedef bool EspfsStageTask(void *data, size_t stage, size_t step);

/* `steps` has the number of them for each stage, which may be 0, and is not copied. */
EspfsStages *espfs_stages_new(const size_t *steps, size_t count, EspfsStageTask *task, void *data);

/* No thread may be at work. Returns whether every step was done. */
bool espfs_stages_end(EspfsStages *stages);

/* Takes steps until the last is done, or one has failed. */
void espfs_stages_work(EspfsStages *stages);
