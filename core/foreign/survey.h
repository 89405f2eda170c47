/* A look at an archive's own headers, for what libarchive does not tell, or tells wrongly: where it
 * ends, and whether it is cut short, encrypted or one volume of several. */
#pragma once

#include "core/foreign/format.h"
#include "core/foreign/stream.h"

typedef struct {
    uint64_t end;     /* 0 for a format that is read as a stream, and ends where its reader stops */
    bool unmarked;    /* it lacks the mark of its end */
    uint8_t echo[20]; /* of a xar: how its table of contents begins */
} EspfsSurvey;

/* Whether archives of this format are read from a seekable stream only. */
bool espfs_needs_seeking(EspfsFormat format);

/* Surveys the archive at which `stream` is, and leaves it there. For zip see zip.h. */
bool espfs_survey(EspfsStream *stream, EspfsFormat format, EspfsSurvey *survey, GError **error);
