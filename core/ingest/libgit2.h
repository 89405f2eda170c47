/* The functions of libgit2 that we call: see core/base/library.h. */
#pragma once

#include "core/base/library.h"

#include <git2.h>

#define ESPFS_LIBGIT2_FUNCTIONS(X)                                                                 \
    X(git_commit_time)                                                                             \
    X(git_error_last)                                                                              \
    X(git_libgit2_init)                                                                            \
    X(git_libgit2_opts)                                                                            \
    X(git_libgit2_shutdown)                                                                        \
    X(git_object_free)                                                                             \
    X(git_object_peel)                                                                             \
    X(git_object_type)                                                                             \
    X(git_odb_free)                                                                                \
    X(git_odb_object_data)                                                                         \
    X(git_odb_object_free)                                                                         \
    X(git_odb_object_size)                                                                         \
    X(git_odb_read)                                                                                \
    X(git_odb_read_header)                                                                         \
    X(git_repository_free)                                                                         \
    X(git_repository_head_unborn)                                                                  \
    X(git_repository_odb)                                                                          \
    X(git_repository_open)                                                                         \
    X(git_revparse_single)                                                                         \
    X(git_strarray_dispose)                                                                        \
    X(git_tag_list)                                                                                \
    X(git_tag_tagger)                                                                              \
    X(git_tree_entry_byindex)                                                                      \
    X(git_tree_entry_filemode)                                                                     \
    X(git_tree_entry_id)                                                                           \
    X(git_tree_entry_name)                                                                         \
    X(git_tree_free)                                                                               \
    X(git_tree_lookup)

typedef struct {
    ESPFS_LIBGIT2_FUNCTIONS(ESPFS_LIBRARY_POINTER)
} EspfsLibgit2;

static inline bool espfs_libgit2_load(EspfsLibgit2 *lib, GError **error)
{
    static const char *const names[] = {ESPFS_LIBGIT2_FUNCTIONS(ESPFS_LIBRARY_NAME)};
    return espfs_library_load(
        "libgit2.so." G_STRINGIFY(LIBGIT2_VER_MAJOR) "." G_STRINGIFY(LIBGIT2_VER_MINOR), names,
        G_N_ELEMENTS(names), lib, error);
}
