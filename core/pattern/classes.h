/* The character classes of the C library's UTF-8 locales, which are GNU grep's, as members of a
 * PCRE2 class. PCRE2's own differ: its [:alpha:] lacks the vowel signs of Indic scripts, its
 * [:punct:] lacks symbols, and its [:space:] has the no-break spaces. */
#pragma once

#define PCRE2_CODE_UNIT_WIDTH 8
#include <pcre2.h>

#if PCRE2_MAJOR > 10 || PCRE2_MINOR >= 40
#define ESPFS_CLASS_LETTER "\\p{Alphabetic}"
#define ESPFS_CLASS_UPPER "\\p{Uppercase}\\p{Lt}"
#define ESPFS_CLASS_LOWER "\\p{Lowercase}\\x{1C5}\\x{1C8}\\x{1CB}\\x{1F2}"
#else /* the nearest that general categories come */
#define ESPFS_CLASS_LETTER "\\p{L}\\p{Nl}\\p{Mc}\\p{Mn}"
#define ESPFS_CLASS_UPPER "\\p{Lu}\\p{Lt}"
#define ESPFS_CLASS_LOWER "\\p{Ll}"
#endif

#define ESPFS_CLASS_ALNUM ESPFS_CLASS_LETTER "\\p{Nd}"
#define ESPFS_CLASS_BLANK "\\t \\x{1680}\\x{2000}-\\x{2006}\\x{2008}-\\x{200A}\\x{205F}\\x{3000}"
#define ESPFS_CLASS_SPACE ESPFS_CLASS_BLANK "\\n-\\r\\p{Zl}\\p{Zp}"
#define ESPFS_CLASS_CNTRL "\\p{Cc}\\p{Zl}\\p{Zp}"
#define ESPFS_CLASS_WORD ESPFS_CLASS_ALNUM "_"

/* These are easier to give by what they lack. */
#define ESPFS_CLASS_NOT_PRINT ESPFS_CLASS_CNTRL "\\p{Cn}"
#define ESPFS_CLASS_NOT_GRAPH ESPFS_CLASS_NOT_PRINT ESPFS_CLASS_BLANK
#define ESPFS_CLASS_NOT_PUNCT ESPFS_CLASS_NOT_GRAPH ESPFS_CLASS_ALNUM
