/* The names of the query namespace, as espfs-query(7) defines them. */
#pragma once

#include "core/pattern/query.h"

#include <stdint.h>

/* Whether `name` is `querydir`, alone or with flags. */
bool fs_parse_querydir(const char *name, const char *querydir, EspfsQueryFlags *flags);

/* The pattern that a directory's name stands for, to be freed. */
char *fs_parse_pattern(const char *name);

/* Appends `path` as the name of a hit has it. */
void fs_escape_path(GString *out, const char *path);

/* Sets `name` to that of a hit in a result's file number `index`. One that would pass 255 bytes
 * becomes "%~<index>~<the end of the path>:<offset>", and no escaped path holds "%~". */
void fs_name_hit(GString *name, const GString *escaped_path, size_t index, uint64_t offset);

/* The name of version number `index`, to be freed: its snapshot's, escaped and shortened alike. */
char *fs_name_version(const char *snapshot, size_t index);

typedef struct {
    char *path;   /* to be freed; NULL if the name is a shortened one */
    size_t index; /* of a shortened one */
    uint64_t offset;
} FsHitName;

/* Accepts some names that fs_name_hit() never makes: name the hit again, and compare. */
bool fs_parse_hit(const char *name, FsHitName *hit);
