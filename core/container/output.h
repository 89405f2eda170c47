/* Writes a container, front to back, to a file descriptor. Creating, syncing and naming the file
 * are the caller's business. One thread at a time may use an output. */
#pragma once

#include "core/container/container.h"

typedef struct EspfsOutput EspfsOutput;

/* `fd` is an empty, seekable file, and stays the caller's. `name` is for error messages. */
EspfsOutput *espfs_output_new(int fd, const char *name);
void espfs_output_free(EspfsOutput *output);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsOutput, espfs_output_free)

/* Appends a section whose columns are `vectors`. Its number goes to *section, unless NULL. */
bool espfs_output_section(EspfsOutput *output, uint32_t tag, const GPtrArray *vectors,
                          uint32_t *section, GError **error);

/* Appends bytes to a section of one column of width 8, which is begun unless the last call was of
 * this kind too. Tells which section they went to, and their index in its column. */
bool espfs_output_bytes(EspfsOutput *output, uint32_t tag, const void *bytes, size_t size,
                        uint32_t *section, uint64_t *index, GError **error);

/* Appends a copy of a section of another container, checking it on the way. */
bool espfs_output_copy(EspfsOutput *output, const EspfsContainer *from, uint32_t from_section,
                       uint32_t *section, GError **error);

/* The memory that the output holds, which grows by a 500th of what is written. */
uint64_t espfs_output_memory(const EspfsOutput *output);

/* Writes the section table, the checksums and the header. Sets *size to the file's. */
bool espfs_output_finish(EspfsOutput *output, uint64_t *size, GError **error);
