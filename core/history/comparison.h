/* What differs between two trees, from the file table alone. Equal subtrees are passed over.
 *
 * As in git, a directory is told by the files in it: a file that gives way to a directory is
 * deleted, and the files below are added. But an empty directory counts as a file would, and one
 * that both sides have is modified if its permissions are. */
#pragma once

#include "core/archive/tree.h"
#include "core/base/cancel.h"

typedef enum {
    ESPFS_COMPARE_METADATA = 1 << 0, /* times, owners and extended attributes count too */
    ESPFS_COMPARE_PATHS = 1 << 1,    /* changes have paths, and come in their bytewise order */
    ESPFS_COMPARE_PUBLIC = 1 << 2,   /* what not every user may read is absent */
} EspfsCompareFlags;

typedef struct {
    char status;      /* 'A'dded, 'D'eleted, 'M'odified, or of another 'T'ype */
    uint64_t before;  /* ESPFS_NO_ENTRY if added */
    uint64_t after;   /* ESPFS_NO_ENTRY if deleted */
    const char *path; /* lasts until the next change */
} EspfsChange;

typedef struct EspfsComparison EspfsComparison;

/* One thread may use it for any number of pairs. All that it gives is subject to `probe`, and to
 * espfs_comparison_check(). */
EspfsComparison *espfs_comparison_new(const EspfsTree *tree, EspfsProbe *probe,
                                      EspfsCompareFlags flags, const EspfsCancel *cancel);
void espfs_comparison_free(EspfsComparison *comparison);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(EspfsComparison, espfs_comparison_free)

/* Turns to two entries of any type, of which either may be ESPFS_NO_ENTRY. */
void espfs_comparison_begin(EspfsComparison *comparison, uint64_t before, uint64_t after);

/* Returns false at the end, after a fault, and once cancelled. */
bool espfs_comparison_next(EspfsComparison *comparison, EspfsChange *change);

/* Ends the probe, and fails too if the work was cancelled. */
bool espfs_comparison_check(const EspfsComparison *comparison, GError **error);

/* Returning false ends the listing; it is a failure if the function has set the error. */
typedef bool EspfsChangeFunc(void *data, const EspfsChange *change, GError **error);

/* Gives the changes below one directory against another, checked, with paths and in order. The
 * directories are found as by espfs_tree_resolve(). `error` must not be NULL. */
bool espfs_compare_directories(const EspfsTree *tree, const char *before, const char *after,
                               bool metadata, EspfsChangeFunc *func, void *data, GError **error);

/* `entry` if every user may read it and, if it is a directory, enter it; else ESPFS_NO_ENTRY. */
uint64_t espfs_if_public(const EspfsTree *tree, EspfsProbe *probe, uint64_t entry);
