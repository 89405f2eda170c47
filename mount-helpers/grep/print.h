/* The output of `espfs grep`: GNU grep's with ripgrep's additions, or JSON. */
#pragma once

#include "mount-helpers/grep/settings.h"

typedef struct GrepPrinter GrepPrinter;

GrepPrinter *grep_printer_new(const GrepSettings *settings, bool with_names);
void grep_printer_free(GrepPrinter *printer);
G_DEFINE_AUTOPTR_CLEANUP_FUNC(GrepPrinter, grep_printer_free)

/* Comes before the pieces of a document. */
void grep_print_begin(GrepPrinter *printer, bool is_member);

/* Takes text and gaps. */
void grep_print_piece(GrepPrinter *printer, const char *path, const EspfsPiece *piece);

/* Ends a line that a failure has cut short, if there is one. */
void grep_print_abort(GrepPrinter *printer);

void grep_print_count(GrepPrinter *printer, const char *path, uint64_t count);
void grep_print_name(GrepPrinter *printer, const char *path);
void grep_print_binary_match(GrepPrinter *printer, const char *path);
