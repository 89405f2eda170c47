#include "core/pattern/factors.h"

/* Past this a longer needle gains nothing, and the number of needles decides. */
#define LEAST_FREQUENCY 1e-10

void espfs_factors_free(EspfsFactors *factors)
{
    if (!factors)
        return;
    g_ptr_array_unref(factors->needles);
    g_free(factors);
}

static bool same_needle(const GArray *first, const GArray *second)
{
    return first->len == second->len &&
           memcmp(first->data, second->data, first->len * sizeof(EspfsByteSet)) == 0;
}

/* Takes `needle` over. */
static void add_needle(EspfsFactors *factors, GArray *needle)
{
    for (guint i = 0; i < factors->needles->len; i++)
        if (same_needle(factors->needles->pdata[i], needle)) {
            g_array_unref(needle);
            return;
        }
    g_ptr_array_add(factors->needles, needle);
}

EspfsFactors *espfs_factors_either(EspfsFactors *first, EspfsFactors *second)
{
    if (first && second) {
        for (guint i = 0; i < second->needles->len; i++)
            add_needle(first, g_array_ref(second->needles->pdata[i]));
        first->frequency += second->frequency;
    } else {
        g_clear_pointer(&first, espfs_factors_free);
    }
    espfs_factors_free(second);
    return first;
}

EspfsFactors *espfs_factors_rarer(EspfsFactors *first, EspfsFactors *second)
{
    const bool first_wins = !second || (first && first->frequency <= second->frequency);
    espfs_factors_free(first_wins ? second : first);
    return first_wins ? first : second;
}

static size_t encode(gunichar character, bool utf8, uint8_t *bytes)
{
    bytes[0] = (uint8_t)character;
    return utf8 ? (size_t)g_unichar_to_utf8(character, (char *)bytes) : 1;
}

void espfs_run_append(EspfsRun *run, const gunichar *characters, size_t count, bool utf8)
{
    if (!run->sets) {
        run->sets = g_array_new(FALSE, FALSE, sizeof(EspfsByteSet));
        run->long_forms = g_array_new(FALSE, FALSE, sizeof(gunichar));
    }
    uint8_t bytes[ESPFS_UTF8_MAX];
    size_t shortest = ESPFS_UTF8_MAX;
    for (size_t i = 0; i < count; i++) {
        const size_t length = encode(characters[i], utf8, bytes);
        shortest = MIN(shortest, length);
    }

    EspfsByteSet sets[ESPFS_UTF8_MAX] = {0};
    for (size_t i = 0; i < count; i++) {
        if (encode(characters[i], utf8, bytes) > shortest)
            g_array_append_val(run->long_forms, characters[i]);
        else
            for (size_t position = 0; position < shortest; position++)
                espfs_byte_set_add(&sets[position], bytes[position]);
    }
    g_array_append_vals(run->sets, sets, (guint)shortest);
}

/* Roughly the share of the byte in source code and prose. */
static double byte_frequency(unsigned byte)
{
    if (byte == ' ' || byte == '\t' || byte == '0')
        return 0.25;
    if (g_ascii_islower(byte) || byte == '_' || byte == '\n')
        return 0.05;
    return byte < 0x80 ? 0.02 : 0.005;
}

static double needle_frequency(const GArray *needle)
{
    double frequency = 1;
    for (guint i = 0; i < needle->len && frequency > LEAST_FREQUENCY; i++) {
        const EspfsByteSet set = g_array_index(needle, EspfsByteSet, i);
        double share = 0;
        for (unsigned word = 0; word < G_N_ELEMENTS(set.words); word++)
            for (uint64_t bits = set.words[word]; bits; bits &= bits - 1)
                share += byte_frequency(64 * word + (unsigned)__builtin_ctzll(bits));
        frequency *= MIN(share, 1);
    }
    return MAX(frequency, LEAST_FREQUENCY);
}

static GArray *needle_of_character(gunichar character)
{
    EspfsRun run = {0};
    espfs_run_append(&run, &character, 1, true);
    g_array_unref(run.long_forms);
    return run.sets;
}

EspfsFactors *espfs_run_finish(EspfsRun *run)
{
    if (!run->sets)
        return NULL;
    EspfsFactors *factors = g_new(EspfsFactors, 1);
    factors->needles = g_ptr_array_new_with_free_func((GDestroyNotify)g_array_unref);
    factors->frequency = needle_frequency(run->sets);
    add_needle(factors, run->sets);
    for (guint i = 0; i < run->long_forms->len; i++)
        add_needle(factors, needle_of_character(g_array_index(run->long_forms, gunichar, i)));
    g_array_unref(run->long_forms);
    *run = (EspfsRun){0};
    return factors;
}
