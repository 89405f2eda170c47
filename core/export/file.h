/* Giving back one file that is not a directory, under the invariants of extract.c. */
#pragma once

#include "core/base/dir_stack.h"
#include "core/export/selection.h"

/* What all threads of an extraction share. */
typedef struct {
    const EspfsSelection *selection;
    const char *directory;
    bool force;
    EspfsDirStack *stack; /* whose top is `directory` */
} EspfsDestination;

/* What one thread needs. */
typedef struct {
    const EspfsDestination *destination;
    const EspfsReporter *reporter;
    GString *label;    /* of the file at hand */
    GString *original; /* if that is another name of a file that is done, the path of that */
    uint8_t *buffer;
    uint32_t buffered; /* the content that is whole in the buffer, plus 1; or 0 */
} EspfsFileMaker;

EspfsFileMaker espfs_file_maker(const EspfsDestination *destination, const EspfsReporter *reporter);
void espfs_file_maker_clear(EspfsFileMaker *maker);

/* Makes `path` the file at hand. */
void espfs_file_maker_aim(EspfsFileMaker *maker, const char *path);

/* Deals with errno for the file at hand: reports it, or fails if the disk is full or failing. */
EspfsWalkStep espfs_file_failed(const EspfsFileMaker *maker, GError **error);

/* Makes the file at hand in `parent`, in place of one that exists only if `force` is set. Leaves
 * nothing unless it returns ESPFS_WALK_CONTINUE. Empties `original` if it has to make a copy. */
EspfsWalkStep espfs_file_make(EspfsFileMaker *maker, const EspfsItem *item, int parent, bool force,
                              GError **error);
