#include "core/store/scan.h"

#include "core/grammar/scanner.h"

enum {
    FIRST_WINDOW = 16 << 10, /* starting positions read at a time: few, if few may be wanted */
    LARGEST_WINDOW = 256 << 10,
    MOST_COMPARED = 64 << 20, /* bytes in one window, should every position match */
    LEAST_WINDOW = 32,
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

bool espfs_scan(EspfsStore *store, uint32_t content, const EspfsNeedle *needle, uint64_t first,
                uint64_t end, EspfsScan *scan, GError **error)
{
    const size_t overhang = needle->length - 1;
    const EspfsScanner scanner = espfs_scanner(needle);
    const size_t largest = CLAMP(MOST_COMPARED / needle->length, LEAST_WINDOW, LARGEST_WINDOW);
    g_autofree uint8_t *text = g_malloc(MIN(end - first, largest) + overhang);

    for (size_t window = MIN(scan->offsets ? FIRST_WINDOW : largest, largest);
         first < end && wants_more(scan); window = MIN(2 * window, largest)) {
        const size_t count = MIN(end - first, window);
        if (espfs_cancelled(scan->cancel, error) ||
            !espfs_store_read(store, content, first, text, count + overhang, error))
            return false;
        for (size_t at = 0;
             wants_more(scan) && (at = espfs_scanner_find(&scanner, text, at, count)) < count; at++)
            report(scan, first + at);
        first += count;
    }
    return true;
}
