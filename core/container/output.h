/* Writes one commit of a container, front to back, to a file descriptor: the first of a new file,
 * or the next of an old one. One thread at a time may use an output. */
#pragma once

#include "core/container/container.h"

typedef struct EspfsOutput EspfsOutput;

/* `fd` is an empty, seekable file, and stays the caller's, as do syncing and naming it. `name` is
 * for error messages. */
EspfsOutput *espfs_output_new(int fd, const char *name);

/* `fd` is the file of `base`, which is of the newest format, open for reading and writing. Both
 * must outlive the output, and the caller keeps other writers out. Clears away what an interrupted
 * writer has left. Fails with ESTALE if there has been a commit since `base` was opened.
 *
 * The sections of `base` keep their numbers, and new ones follow. Nobody sees any of this before
 * espfs_output_finish(); freeing the output without it cuts the file back. */
EspfsOutput *espfs_output_append(int fd, const EspfsContainer *base, GError **error);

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

/* Says that the sections from here on are read a little at a time. They then stay out of huge
 * pages, of which one touch makes all resident. */
void espfs_output_use_small_pages(EspfsOutput *output);

/* Retires a section of the base. It keeps its number, gets the tag 0 and counts as dead space. */
void espfs_output_drop(EspfsOutput *output, uint32_t section);

/* The memory that the output holds, which grows by a 500th of what is written. */
uint64_t espfs_output_memory(const EspfsOutput *output);

/* Writes the index, the checksums and the headers. Sets *size to the file's. An append is current
 * and on disk when this succeeds; after a failure the file has the old state or the new. */
bool espfs_output_finish(EspfsOutput *output, uint64_t *size, GError **error);
