#include "core/store/scan.h"

enum {
    FIRST_WINDOW = 16 << 10, /* starting positions read at a time: few, if few may be wanted */
    LARGEST_WINDOW = 256 << 10,
    MOST_COMPARED = 64 << 20, /* bytes in one window, should every position match */
    GROUP = 32,               /* positions ruled out at a time */
};

static bool wants_more(const EspfsScan *scan)
{
    return !scan->offsets || scan->count < scan->capacity;
}

static void report(EspfsScan *scan, uint64_t offset)
{
    if (scan->offsets)
        scan->offsets[scan->count] = offset;
    scan->count++;
}

static bool matches(const EspfsNeedle *needle, const uint8_t *text)
{
    if (!needle->sets)
        return memcmp(text, needle->bytes, needle->length) == 0;
    size_t i = 0;
    while (i < needle->length && espfs_needle_allows(needle, i, text[i]))
        i++;
    return i == needle->length;
}

/* The bits on which all bytes allowed at a position agree. Both cases of a letter pass. */
typedef struct {
    size_t position;
    uint8_t mask;
    uint8_t value;
} Filter;

static Filter filter_at(const EspfsNeedle *needle, size_t position)
{
    if (!needle->sets)
        return (Filter){position, 0xff, needle->bytes[position]};
    unsigned ones = 0xff;
    unsigned zeros = 0xff;
    for (unsigned byte = 0; byte <= 0xff; byte++) {
        if (espfs_needle_allows(needle, position, (uint8_t)byte)) {
            ones &= byte;
            zeros &= ~byte;
        }
    }
    return (Filter){position, (uint8_t)(ones | zeros), (uint8_t)ones};
}

/* Sets misses[i] to 0 if the needle may start at text[i]. Compilers turn this into vector code. */
static void rule_out(const Filter *filter, const uint8_t *restrict text, uint8_t *restrict misses)
{
    const uint8_t mask = filter->mask;
    const uint8_t value = filter->value;
    text += filter->position;
    for (size_t i = 0; i < GROUP; i++)
        misses[i] |= (text[i] & mask) ^ value;
}

/* `text` has GROUP bytes of room behind what the last of the `count` positions needs. */
static void scan_window(const EspfsNeedle *needle, const Filter filters[3], const uint8_t *text,
                        size_t count, uint64_t offset, EspfsScan *scan)
{
    for (size_t at = 0; at < count && wants_more(scan); at += GROUP) {
        uint8_t misses[GROUP] = {0};
        uint8_t any = 0;
        rule_out(&filters[0], text + at, misses);
        rule_out(&filters[1], text + at, misses);
        rule_out(&filters[2], text + at, misses);
        for (size_t i = 0; i < GROUP; i++)
            any |= misses[i] == 0;
        for (size_t i = 0; any && i < MIN(count - at, GROUP); i++)
            if (misses[i] == 0 && wants_more(scan) && matches(needle, text + at + i))
                report(scan, offset + at + i);
    }
}

bool espfs_scan(EspfsStore *store, uint32_t content, const EspfsNeedle *needle, uint64_t first,
                uint64_t end, EspfsScan *scan, GError **error)
{
    const size_t overhang = needle->length - 1;
    const Filter filters[3] = {filter_at(needle, 0), filter_at(needle, overhang / 2),
                               filter_at(needle, overhang)};
    const size_t largest = CLAMP(MOST_COMPARED / needle->length, GROUP, LARGEST_WINDOW);
    g_autofree uint8_t *text = g_malloc(MIN(end - first, largest) + overhang + GROUP);

    for (size_t window = MIN(scan->offsets ? FIRST_WINDOW : largest, largest);
         first < end && wants_more(scan); window = MIN(2 * window, largest)) {
        const size_t count = MIN(end - first, window);
        if (espfs_cancelled(scan->cancel, error) ||
            !espfs_store_read(store, content, first, text, count + overhang, error))
            return false;
        memset(text + count + overhang, 0, GROUP);
        scan_window(needle, filters, text, count, first, scan);
        first += count;
    }
    return true;
}
