/* The text of a result, as the query directories and `espfs query` give it. */
#pragma once

#include "core/search/result.h"

typedef enum {
    ESPFS_VIEW_COUNT,   /* the number of hits and a newline */
    ESPFS_VIEW_OFFSETS, /* path:offset a line */
    ESPFS_VIEW_LINES,   /* path:line number:text for each line on which a hit starts */
    ESPFS_VIEW_FILES,   /* a path a line */
    ESPFS_VIEW_FILES0,  /* the paths, unquoted, each followed by a NUL */
} EspfsView;

/* Takes text in pieces of up to about 64 KiB, on the caller's thread. Failing ends the view. */
typedef struct {
    bool (*write)(void *data, const void *bytes, size_t size, GError **error);
    void *data;
} EspfsSink;

/* Gives the same bytes each time, in bounded memory. Sets no limit on the number of hits. */
bool espfs_view_write(const EspfsResult *result, EspfsView view, const EspfsSink *sink,
                      const EspfsCancel *cancel, GError **error);

/* Appends `path`, C-quoted as by git if it holds a control byte, a double quote or a backslash.
 * Bytes above 127 stay as they are. */
void espfs_quote_path(GString *out, const char *path);
