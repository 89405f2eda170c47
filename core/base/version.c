/* Names are compared token by token. A token is a number, the word for a stage, the end, or any
 * other byte. */
#include "core/base/version.h"

#include <glib.h>
#include <stdbool.h>
#include <string.h>

#define DIGITS "0123456789"

enum {
    RANK_TILDE = -100, /* then the stages, and the end, which is 0 */
    RANK_POST = 1,     /* then the bytes, at twice their value */
    RANK_NUMBER = 2 * '0',
};

/* In the order of a release's life. A single letter counts only before a digit, as in 3.0b1: 1.0.2b
 * follows 1.0.2. */
static const char *const stages[] = {
    "snapshot", "nightly",   "canary", "experimental", "insiders", "next",
    "dev",      "ea",        "a",      "alpha",        "b",        "beta",
    "m",        "milestone", "pre",    "preview",      "cr",       "rc",
};

typedef struct {
    int rank;
    const char *digits; /* of a number, without leading zeros */
    size_t length;
} Token;

/* If a stage begins at *text, perhaps after a separator, moves past it and returns its rank. */
static int take_stage(const char **text)
{
    const char *word = *text + (**text && strchr("-._", **text));
    size_t length = 0;
    while (g_ascii_isalpha(word[length]))
        length++;
    if (length == 0 || (length == 1 && !g_ascii_isdigit(word[length])))
        return 0;
    if (length == strlen("post") && g_ascii_strncasecmp(word, "post", length) == 0) {
        *text = word + length;
        return RANK_POST;
    }
    for (size_t i = 0; i < G_N_ELEMENTS(stages); i++)
        if (strlen(stages[i]) == length && g_ascii_strncasecmp(word, stages[i], length) == 0) {
            *text = word + length;
            return RANK_TILDE + 1 + (int)i;
        }
    return 0;
}

/* `name` is where the text began. */
static Token take_token(const char *name, const char **text, bool after_number)
{
    const bool begins = *text == name || (*text)[-1] == '/';
    *text += begins && g_ascii_tolower(**text) == 'v' && g_ascii_isdigit((*text)[1]);
    if (g_ascii_isdigit(**text)) {
        const char *digits = *text + strspn(*text, "0");
        const size_t length = strspn(digits, DIGITS);
        *text = digits + length;
        return (Token){RANK_NUMBER, digits, length};
    }
    const int stage = after_number ? take_stage(text) : 0;
    if (stage)
        return (Token){stage, "", 0};
    const unsigned char byte = (unsigned char)*(*text)++;
    return (Token){after_number && byte == '~' ? RANK_TILDE : 2 * byte, "", 0};
}

static bool is_head(const char *name)
{
    const char *slash = strrchr(name, '/');
    return strcmp(slash ? slash + 1 : name, "HEAD") == 0;
}

int espfs_version_compare(const char *first, const char *second)
{
    int order = is_head(first) - is_head(second);
    const char *left = first, *right = second;
    for (bool after_number = false; order == 0;) {
        const Token a = take_token(first, &left, after_number);
        const Token b = take_token(second, &right, after_number);
        if (a.rank != b.rank)
            return a.rank - b.rank;
        if (a.rank == 0)
            return strcmp(first, second);
        if (a.length != b.length)
            return a.length < b.length ? -1 : 1;
        order = memcmp(a.digits, b.digits, a.length);
        after_number = a.rank == RANK_NUMBER;
    }
    return order;
}
