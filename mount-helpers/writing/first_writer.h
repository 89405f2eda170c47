/* Deciding which of several `add --create` makes the archive. */
#pragma once

#include <stdbool.h>

/* Whether `path` is free and this process is to make it. While another is making it, waits for that
 * one to finish or fail. After a yes, others wait until this process ends.
 *
 * If that cannot be arranged, as between machines, two may get a yes. The second commit then fails
 * with EEXIST, and nothing is lost. */
bool is_first_writer(const char *path);
