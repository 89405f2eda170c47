/* The functions of libarchive that we call: see core/base/library.h. */
#pragma once

#include "core/base/library.h"

#include <archive.h>
#include <archive_entry.h>

#define ESPFS_LIBARCHIVE_FUNCTIONS(X)                                                              \
    X(archive_entry_acl_add_entry)                                                                 \
    X(archive_entry_acl_next)                                                                      \
    X(archive_entry_acl_reset)                                                                     \
    X(archive_entry_clear)                                                                         \
    X(archive_entry_copy_hardlink)                                                                 \
    X(archive_entry_copy_pathname)                                                                 \
    X(archive_entry_copy_symlink)                                                                  \
    X(archive_entry_free)                                                                          \
    X(archive_entry_gid)                                                                           \
    X(archive_entry_hardlink)                                                                      \
    X(archive_entry_is_data_encrypted)                                                             \
    X(archive_entry_mode)                                                                          \
    X(archive_entry_mtime)                                                                         \
    X(archive_entry_mtime_nsec)                                                                    \
    X(archive_entry_new)                                                                           \
    X(archive_entry_pathname)                                                                      \
    X(archive_entry_rdevmajor)                                                                     \
    X(archive_entry_rdevminor)                                                                     \
    X(archive_entry_set_gid)                                                                       \
    X(archive_entry_set_mode)                                                                      \
    X(archive_entry_set_mtime)                                                                     \
    X(archive_entry_set_rdevmajor)                                                                 \
    X(archive_entry_set_rdevminor)                                                                 \
    X(archive_entry_set_size)                                                                      \
    X(archive_entry_set_uid)                                                                       \
    X(archive_entry_size)                                                                          \
    X(archive_entry_sparse_add_entry)                                                              \
    X(archive_entry_symlink)                                                                       \
    X(archive_entry_uid)                                                                           \
    X(archive_entry_xattr_add_entry)                                                               \
    X(archive_entry_xattr_next)                                                                    \
    X(archive_entry_xattr_reset)                                                                   \
    X(archive_error_string)                                                                        \
    X(archive_filter_bytes)                                                                        \
    X(archive_filter_count)                                                                        \
    X(archive_format)                                                                              \
    X(archive_read_data_block)                                                                     \
    X(archive_read_free)                                                                           \
    X(archive_read_header_position)                                                                \
    X(archive_read_new)                                                                            \
    X(archive_read_next_header)                                                                    \
    X(archive_read_open)                                                                           \
    X(archive_read_set_seek_callback)                                                              \
    X(archive_read_support_filter_by_code)                                                         \
    X(archive_read_support_format_by_code)                                                         \
    X(archive_read_support_format_empty)                                                           \
    X(archive_read_support_format_raw)                                                             \
    X(archive_read_support_format_zip_seekable)                                                    \
    X(archive_write_close)                                                                         \
    X(archive_write_data)                                                                          \
    X(archive_write_free)                                                                          \
    X(archive_write_header)                                                                        \
    X(archive_write_new)                                                                           \
    X(archive_write_open)                                                                          \
    X(archive_write_set_format_pax)                                                                \
    X(archive_write_set_options)

typedef struct {
    ESPFS_LIBARCHIVE_FUNCTIONS(ESPFS_LIBRARY_POINTER)
} EspfsLibarchive;

static inline bool espfs_libarchive_load(EspfsLibarchive *lib, GError **error)
{
    static const char *const names[] = {ESPFS_LIBARCHIVE_FUNCTIONS(ESPFS_LIBRARY_NAME)};
    G_STATIC_ASSERT(ARCHIVE_VERSION_NUMBER / 1000000 == 3); /* whose soname this is */
    return espfs_library_load("libarchive.so.13", names, G_N_ELEMENTS(names), lib, error);
}

/* Why the last call on `archive` failed. */
static inline const char *espfs_libarchive_cause(const EspfsLibarchive *lib,
                                                 struct archive *archive)
{
    const char *cause = lib->archive_error_string(archive);
    return cause && *cause ? cause : "truncated or damaged";
}
