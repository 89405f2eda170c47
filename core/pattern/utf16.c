/* A needle need not be whole characters: a pattern may hold any bytes. So its longest stretch that
 * is whole characters is taken. */
#include "core/pattern/utf16.h"

#include "core/pattern/utf8.h"

enum {
    MOST_CHARACTERS = 256, /* that the sets of one position may spell */
    REPLACEMENT = 0xFFFD,  /* stands for any invalid unit */
};

/* The characters that may stand at one position. */
typedef struct {
    const EspfsByteSet *sets;
    size_t length; /* of each in UTF-8 */
    uint8_t bytes[ESPFS_UTF8_MAX];
    unsigned count;
    EspfsByteSet units[ESPFS_UTF8_MAX]; /* their bytes in UTF-16, little-endian */
} Position;

static void add_unit(EspfsByteSet *sets, gunichar unit)
{
    espfs_byte_set_add(&sets[0], (uint8_t)unit);
    espfs_byte_set_add(&sets[1], (uint8_t)(unit >> 8));
}

/* Goes through all choices of the bytes from `depth` on. Returns false unless each spells one
 * character. */
static bool spell(Position *position, size_t depth)
{
    if (depth < position->length) {
        for (unsigned byte = 0; byte <= UINT8_MAX; byte++) {
            position->bytes[depth] = (uint8_t)byte;
            if (espfs_byte_set_has(&position->sets[depth], (uint8_t)byte) &&
                !spell(position, depth + 1))
                return false;
        }
        return true;
    }
    gunichar character;
    if (espfs_utf8_decode(position->bytes, depth, &character) != depth ||
        character == REPLACEMENT || ++position->count > MOST_CHARACTERS)
        return false;
    if (depth < ESPFS_UTF8_MAX) {
        add_unit(position->units, character);
    } else {
        add_unit(position->units, 0xD800 + ((character - 0x10000) >> 10));
        add_unit(position->units + 2, 0xDC00 + (character & 0x3FF));
    }
    return true;
}

/* Returns false if the `count` sets do not start with a character. */
static bool read_position(const EspfsByteSet *sets, size_t count, Position *position)
{
    for (size_t length = 1; length <= MIN(count, ESPFS_UTF8_MAX); length++) {
        *position = (Position){.sets = sets, .length = length};
        if (spell(position, 0))
            return true;
    }
    return false;
}

GArray *espfs_needle_in_utf16(const GArray *needle, bool big_endian)
{
    GArray *units = g_array_new(FALSE, FALSE, sizeof(EspfsByteSet));
    guint start = 0; /* of the stretch at hand */
    guint best_start = 0;
    guint best_length = 0;
    for (size_t at = 0; at < needle->len;) {
        Position position;
        if (!read_position(&g_array_index(needle, EspfsByteSet, at), needle->len - at, &position)) {
            start = units->len;
            at++;
            continue;
        }
        for (unsigned i = 0; i < (position.length < ESPFS_UTF8_MAX ? 2U : 4U); i++)
            g_array_append_val(units, position.units[i ^ big_endian]);
        at += position.length;
        if (units->len - start > best_length) {
            best_start = start;
            best_length = units->len - start;
        }
    }
    if (best_length == 0) {
        g_array_unref(units);
        return NULL;
    }
    return g_array_set_size(g_array_remove_range(units, 0, best_start), best_length);
}
