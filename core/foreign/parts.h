/* Finds the archives in an input, one after another, beneath its compressors and wrappers.
 *
 *   input  = (zeros | archive | frames | rpm | deb)*
 *   frames = compressed input; or, at the very start, any compressed bytes: a lone file
 *   rpm    = headers, input
 *   deb    = an ar file whose members control.tar and data.tar are inputs
 *
 * What is none of these is an error before the first archive, and a warning after it. */
#pragma once

#include "core/foreign/codecs.h"
#include "core/foreign/members.h"
#include "core/foreign/survey.h"
#include "core/foreign/zip.h"

typedef struct EspfsParts EspfsParts;

/* Lasts until the next one is found. */
typedef struct {
    EspfsStream *stream; /* at the part; NULL at the end of the input */
    EspfsFormat format;  /* none if all of the stream is one file */
    const char *prefix;  /* for the names of its members; or that file's name, unless it is lone */
    EspfsSurvey survey;
    EspfsZip *zip; /* of a zip */
} EspfsPart;

/* Takes over `input`. `options` and `window` must outlive the parts. */
EspfsParts *espfs_parts_new(EspfsStream *input, const EspfsMembersOptions *options,
                            EspfsWindow *window);
void espfs_parts_free(EspfsParts *parts);

/* The stream of the last part must be at the end of that part. Errors are bare causes. */
const EspfsPart *espfs_parts_next(EspfsParts *parts, GError **error);
