/* pwrite(), to the last byte. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Returns false and errno on failure. */
bool espfs_write_at(int fd, const void *bytes, size_t size, uint64_t offset);
