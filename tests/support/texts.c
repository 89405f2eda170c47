#include "tests/support/texts.h"

#include "core/grammar/blocks.h"

#include <stdlib.h>

const char *const text_names[TEXT_KINDS] = {
    "1-letter", "2-letters", "4-letters",      "256-letters", "runs",
    "periodic", "fibonacci", "mutated-copies", "slopes",      "words",
};

size_t random_below(GRand *random, size_t limit)
{
    return (size_t)g_rand_int_range(random, 0, (gint32)limit);
}

static void append_letters(GRand *random, GString *text, size_t count, size_t letters)
{
    for (size_t i = 0; i < count; i++)
        g_string_append_c(text, (char)('a' + random_below(random, letters)));
}

static void append_run(GRand *random, GString *text)
{
    const char letter = "ab \n"[random_below(random, 4)];
    for (size_t count = 1 + random_below(random, (size_t)2 << random_below(random, 11)); count > 0;
         count--)
        g_string_append_c(text, letter);
}

/* Copies from `start` on, and on into the copy if it is long enough. */
static void append_copy(GString *text, size_t start, size_t count)
{
    for (size_t i = start; i < start + count; i++)
        g_string_append_c(text, text->str[i]);
}

static int compare_prints(const void *a, const void *b)
{
    const uint32_t x = espfs_print_of_byte(*(const uint8_t *)a);
    const uint32_t y = espfs_print_of_byte(*(const uint8_t *)b);
    return (x > y) - (x < y);
}

static void append_slope(GRand *random, GString *text)
{
    const size_t start = text->len;
    append_letters(random, text, 2 + random_below(random, 40), 100);
    qsort(text->str + start, text->len - start, 1, compare_prints);
}

static void append_word(GRand *random, GString *text)
{
    static const char *const words[] = {"if",  "int", "return", "Node", "next_", "size", " ",
                                        " = ", ";\n", "(",      ")",    "\t",    "0",    "é"};
    g_string_append(text, words[random_below(random, G_N_ELEMENTS(words))]);
}

/* Adds at least a byte. `previous` is the length before the last call. */
static void extend(GRand *random, GString *text, TextKind kind, size_t previous)
{
    static const size_t letters[] = {1, 2, 4, 256};
    const size_t size = text->len;

    if (kind <= TEXT_256_LETTERS) {
        append_letters(random, text, 64, letters[kind]);
    } else if (kind == TEXT_RUNS) {
        append_run(random, text);
    } else if (kind == TEXT_SLOPES) {
        append_slope(random, text);
    } else if (kind == TEXT_WORDS) {
        append_word(random, text);
    } else if (kind == TEXT_FIBONACCI) {
        if (size < 2)
            g_string_append_c(text, size ? 'b' : 'a');
        else
            append_copy(text, 0, previous);
    } else if (size == 0) {
        append_letters(random, text, 2 + random_below(random, kind == TEXT_PERIODIC ? 30 : 900),
                       26);
    } else if (kind == TEXT_PERIODIC) {
        append_copy(text, 0, size);
    } else {
        append_copy(text, random_below(random, size), random_below(random, 3000));
        append_letters(random, text, 1 + random_below(random, 3), 26);
    }
}

GString *make_text(GRand *random, TextKind kind, size_t size)
{
    GString *text = g_string_new(NULL);
    for (size_t previous = 0; text->len < size;) {
        const size_t before = text->len;
        extend(random, text, kind, previous);
        previous = before;
    }
    return g_string_truncate(text, size);
}

static void free_text(void *text)
{
    g_string_free(text, true);
}

GPtrArray *text_list_new(void)
{
    return g_ptr_array_new_with_free_func(free_text);
}

TestNeedle draw_needle(GRand *random, const GString *text)
{
    static const size_t longest[] = {2, 4, 8, 16, 32, 64, 300, 5000};
    const size_t wanted =
        1 + random_below(random, longest[random_below(random, G_N_ELEMENTS(longest))]);
    const size_t place = random_below(random, 8);
    const size_t length = place == 0 && text->len <= 5000 ? text->len : MIN(wanted, text->len);
    const size_t room = text->len - length;
    const size_t start = place == 1 ? 0 : place == 2 ? room : random_below(random, room + 1);
    TestNeedle drawn = {.bytes = g_memdup2(text->str + start, length)};

    if (random_below(random, 5) == 0)
        drawn.bytes[random_below(random, length)] ^= (uint8_t)(1 + random_below(random, 3));
    if (random_below(random, 5) == 0) {
        drawn.sets = g_new0(EspfsByteSet, length);
        for (size_t i = 0; i < length; i++)
            espfs_byte_set_add(&drawn.sets[i], drawn.bytes[i]);
        for (size_t i = 0; i < 4; i++)
            espfs_byte_set_add(&drawn.sets[random_below(random, length)],
                               (uint8_t)text->str[random_below(random, text->len)]);
    }
    drawn.needle = (EspfsNeedle){length, drawn.sets ? NULL : drawn.bytes, drawn.sets};
    return drawn;
}

void test_needle_clear(TestNeedle *needle)
{
    g_free(needle->bytes);
    g_free(needle->sets);
}

static bool occurs_at(const EspfsNeedle *needle, const uint8_t *text)
{
    if (!needle->sets)
        return text[0] == needle->bytes[0] && memcmp(text, needle->bytes, needle->length) == 0;
    for (size_t i = 0; i < needle->length; i++)
        if (!(needle->sets[i].words[text[i] / 64] >> text[i] % 64 & 1))
            return false;
    return true;
}

GArray *naive_search(const GString *text, const EspfsNeedle *needle)
{
    GArray *offsets = g_array_new(false, false, sizeof(uint64_t));
    for (uint64_t at = 0; at + needle->length <= text->len; at++)
        if (occurs_at(needle, (const uint8_t *)text->str + at))
            g_array_append_val(offsets, at);
    return offsets;
}
