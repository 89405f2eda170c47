/* The succinct structures against the plain arrays that they stand for. */
#include "core/base/sort.h"
#include "core/succinct/gmr.h"
#include "tests/support/sections.h"
#include "tests/support/texts.h"

#ifdef __x86_64__
#include <cpuid.h>
#include <immintrin.h>
#endif

static uint64_t random_word(GRand *random)
{
    const uint64_t high = g_rand_int(random);
    return high << 32 | g_rand_int(random);
}

static void test_columns(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    for (unsigned bits = 0; bits <= 64; bits++) {
        uint64_t values[1500];
        uint32_t halves[G_N_ELEMENTS(values)];
        const size_t count = 1 + random_below(random, G_N_ELEMENTS(values));
        for (size_t i = 0; i < count; i++) {
            values[i] = bits ? (random_word(random) | (uint64_t)(i == 0) << 63) >> (64 - bits) : 0;
            halves[i] = (uint32_t)values[i];
        }
        g_autoptr(GPtrArray) vectors = espfs_vector_list_new();
        g_ptr_array_add(vectors, espfs_vector_pack64(values, count));
        g_ptr_array_add(vectors, espfs_vector_pack32(halves, count));
        EspfsColumn columns[2];
        g_autoptr(EspfsContainer) container = container_of(vectors, columns);
        EspfsProbe probe = espfs_probe_begin(container->map);

        g_assert_cmpuint(columns[0].width, ==, bits > ESPFS_MAX_PACKED_WIDTH ? 64 : bits);
        for (size_t i = 0; i < count; i++) {
            g_assert_cmpuint(espfs_column_get(&probe, &columns[0], i), ==, values[i]);
            g_assert_cmpuint(espfs_column_get(&probe, &columns[1], i), ==, halves[i]);
        }
        g_assert_true(espfs_probe_end(&probe, NULL));
        espfs_column_get(&probe, &columns[0], count);
        g_assert_false(espfs_probe_end(&probe, NULL));
    }
}

static int compare_high_halves(const void *a, const void *b)
{
    const uint64_t x = *(const uint64_t *)a >> 32;
    const uint64_t y = *(const uint64_t *)b >> 32;
    return (x > y) - (x < y);
}

static void test_sort(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(2);
    for (unsigned round = 0; round < 64; round++) {
        g_autoptr(GArray) keys = g_array_new(false, false, sizeof(uint64_t));
        for (size_t i = 1 + random_below(random, round % 2 ? 60 : 3000); i > 0; i--)
            g_array_append_val(keys, (uint64_t){random_word(random) >> round / 2});
        g_autoptr(GArray) expected = g_array_copy(keys);
        g_array_sort(expected, compare_high_halves);
        espfs_sort(&g_array_index(keys, uint64_t, 0), keys->len, 32);
        g_assert_cmpint(memcmp(keys->data, expected->data, keys->len * sizeof(uint64_t)), ==, 0);
    }
}

/* A range from `first` on, short or long. */
static EspfsRange random_range(GRand *random, uint32_t first, uint32_t end)
{
    const uint32_t more = (uint32_t)random_below(random, g_rand_boolean(random) ? 20 : 3000);
    return (EspfsRange){first, MIN(end, first + 1 + more)};
}

/* starts[v] is the number of values below v. */
static void check_unary(EspfsProbe *probe, const EspfsUnary *unary, const GArray *values,
                        const uint32_t *starts, GRand *random)
{
    g_autofree uint32_t *indexes = g_new(uint32_t, values->len);
    for (uint32_t i = 0; i < values->len; i++)
        indexes[i] = i;
    for (size_t done = 0, step; done < values->len; done += step) {
        const size_t wanted = 1 + random_below(random, 40);
        step = MIN(wanted, values->len - done);
        espfs_unary_get(probe, unary, indexes + done, step, NULL);
    }
    g_assert_cmpint(memcmp(indexes, values->data, values->len * sizeof *indexes), ==, 0);

    for (EspfsRange range = {0}; range.end < values->len;) {
        range = random_range(random, range.end, values->len);
        const size_t size = (range.end - range.first) * sizeof(uint32_t);
        g_autofree uint32_t *decoded = g_malloc(size);
        espfs_unary_decode(probe, unary, range, decoded);
        g_assert_cmpint(memcmp(decoded, &g_array_index(values, uint32_t, range.first), size), ==,
                        0);
    }

    for (uint32_t first = 0; first < unary->universe; first++) {
        const uint32_t more =
            first % 2 ? 0 : (uint32_t)random_below(random, unary->universe - first);
        const EspfsRange found =
            espfs_unary_find(probe, unary, (EspfsRange){first, first + 1 + more});
        g_assert_cmpuint(found.first, ==, starts[first]);
        g_assert_cmpuint(found.end, ==, starts[first + 1 + more]);
    }
}

/* Crowded and empty stretches of all lengths, with every way to select that this processor has. */
static void test_unary(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(3);
    for (unsigned round = 0; round < 60; round++) {
        const uint32_t universe = 1 + (uint32_t)random_below(random, round < 20 ? 70 : 6000);
        const size_t rarity = (size_t)1 << random_below(random, 11);
        g_autoptr(GArray) values = g_array_new(false, false, sizeof(uint32_t));
        g_autofree uint32_t *starts = g_new0(uint32_t, universe + 1);
        for (uint32_t value = 0; value < universe; value++) {
            const size_t most = random_below(random, 300) ? 4 : 2000;
            size_t copies = random_below(random, rarity) ? 0 : random_below(random, most);
            for (copies += value == universe / 2; copies > 0; copies--)
                g_array_append_val(values, value);
            starts[value + 1] = values->len;
        }

        g_autoptr(GPtrArray) vectors = espfs_vector_list_new();
        EspfsVector *bits = espfs_unary_begin(values->len, universe);
        for (uint32_t i = 0; i < values->len; i++)
            espfs_unary_put(bits, i, g_array_index(values, uint32_t, i));
        espfs_unary_finish(bits, vectors);

        EspfsColumn columns[ESPFS_UNARY_COLUMNS];
        g_autoptr(EspfsContainer) container = container_of(vectors, columns);
        EspfsProbe probe = espfs_probe_begin(container->map);
        EspfsUnary unary;
        g_assert_true(espfs_unary_open(&unary, columns, values->len, universe));
#ifdef __x86_64__
        if (__builtin_cpu_supports("bmi2"))
            unary.tricks = ESPFS_BITS_PDEP; /* even where it is slow */
#endif
        for (int tricks = (int)unary.tricks; tricks >= 0; tricks--) {
            unary.tricks = (EspfsBitTricks)tricks;
            check_unary(&probe, &unary, values, starts, random);
        }
        g_assert_true(espfs_probe_end(&probe, NULL));
    }
}

/* The positions of some symbols must be exactly those that have them. */
static void check_select(EspfsProbe *probe, const EspfsGmr *gmr, const uint32_t *sequence,
                         EspfsRange symbols)
{
    EspfsRange ranges[ESPFS_GMR_MAX_CHUNKS];
    g_autofree uint32_t *slots = g_new(uint32_t, gmr->shape.count);
    g_autofree bool *found = g_new0(bool, gmr->shape.count);
    size_t count = 0;

    for (size_t i = espfs_gmr_slots(probe, gmr, symbols, ranges); i-- > 0;)
        for (uint32_t slot = ranges[i].first; slot < ranges[i].end; slot++)
            slots[count++] = slot;
    espfs_gmr_positions(probe, gmr, slots, count);
    for (size_t i = 0; i < count; i++) {
        g_assert_false(found[slots[i]]);
        found[slots[i]] = true;
    }
    for (uint32_t i = 0; i < gmr->shape.count; i++)
        g_assert_true(found[i] == (sequence[i] >= symbols.first && sequence[i] < symbols.end));
}

static void check_decode(EspfsProbe *probe, const EspfsGmr *gmr, const uint32_t *sequence,
                         GRand *random)
{
    const uint32_t count = gmr->shape.count;
    g_autofree uint32_t *sorted = g_new(uint32_t, count);
    g_autofree uint32_t *decoded = g_new(uint32_t, count);

    for (EspfsRange range = {0}; range.end < count;) {
        range = random_range(random, range.end, count);
        espfs_gmr_decode_sorted(probe, gmr, range, NULL, sorted);
    }
    for (EspfsRange range = {0}; range.end < count;) {
        range = random_range(random, range.end, count);
        espfs_gmr_decode(probe, gmr, range, sorted, decoded + range.first);
    }
    g_assert_cmpint(memcmp(decoded, sequence, count * sizeof *sequence), ==, 0);
}

static void test_gmr(void)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(4);
    for (unsigned round = 0; round < 90; round++) {
        const uint32_t count = 1 + (uint32_t)random_below(random, round < 30 ? 40 : 20000);
        const uint32_t alphabet =
            1 + (uint32_t)random_below(random, (size_t)1 << random_below(random, 16));
        const EspfsGmrShape shape = espfs_gmr_shape(count, alphabet, 1 + round % 4);
        g_autofree uint32_t *sequence = g_new0(uint32_t, count);
        g_autofree uint32_t *scratch = g_new(uint32_t, espfs_gmr_room(&shape));
        g_autoptr(GPtrArray) vectors = espfs_vector_list_new();

        /* Every third is a rotation, whose cycles are as regular as can be. */
        for (uint32_t i = 0; i < count; i++)
            scratch[i] = sequence[i] =
                round % 3 ? (uint32_t)random_below(random, alphabet) : (i + 16) % alphabet;
        espfs_gmr_write(&shape, scratch, vectors);

        EspfsColumn columns[ESPFS_GMR_COLUMNS];
        g_autoptr(EspfsContainer) container = container_of(vectors, columns);
        EspfsProbe probe = espfs_probe_begin(container->map);
        EspfsGmr gmr;
        g_assert_true(espfs_gmr_open(&gmr, columns, &shape));
        for (uint32_t i = 0; i < count; i++)
            scratch[i] = i;
        for (uint32_t i = 0; i < count; i += ESPFS_UNARY_BATCH)
            espfs_gmr_access(&probe, &gmr, scratch + i, MIN(count - i, ESPFS_UNARY_BATCH));
        g_assert_cmpint(memcmp(scratch, sequence, count * sizeof *sequence), ==, 0);
        check_decode(&probe, &gmr, sequence, random);

        /* Few slots are walked to, and many are swept for. */
        for (unsigned i = 0; i < 20; i++)
            check_select(&probe, &gmr, sequence,
                         espfs_range_of(sequence[random_below(random, count)]));
        check_select(&probe, &gmr, sequence, (EspfsRange){0, alphabet / 150 + 1});
        check_select(&probe, &gmr, sequence, (EspfsRange){alphabet / 2, alphabet});
        g_assert_true(espfs_probe_end(&probe, NULL));
    }
}

#ifdef __x86_64__
/* Leaves the vector registers alone, as it is not compiled for AVX. */
__attribute__((target("xsave"), noinline)) static bool upper_halves_in_use(void)
{
    const uint64_t avx = 1 << 2, avx512 = 1 << 6;
    return (uint64_t)_xgetbv(1) & (avx | avx512);
}

__attribute__((target("avx"))) static void clear_upper_halves(void)
{
    _mm256_zeroupper();
}

static bool tells_use_of_upper_halves(void)
{
    const unsigned xgetbv_1 = 1 << 2;
    unsigned a, b, c, d;
    if (!__builtin_cpu_supports("avx") || !__get_cpuid_count(13, 1, &a, &b, &c, &d) ||
        !(a & xgetbv_1))
        return false;
    clear_upper_halves();
    return !upper_halves_in_use();
}

static void test_checksum_clears_registers(void)
{
    static const uint8_t block[4096];
    if (!tells_use_of_upper_halves()) {
        g_test_skip("the processor does not tell which registers are in use");
        return;
    }
    espfs_block_checksum(block, sizeof block, 0);
    g_assert_false(upper_halves_in_use());
}
#endif

int main(int argc, char **argv)
{
    g_test_init(&argc, &argv, NULL);
    g_test_add_func("/succinct/columns", test_columns);
    g_test_add_func("/succinct/sort", test_sort);
    g_test_add_func("/succinct/unary", test_unary);
    g_test_add_func("/succinct/gmr", test_gmr);
#ifdef __x86_64__
    g_test_add_func("/succinct/checksum-clears-registers", test_checksum_clears_registers);
#endif
    return g_test_run();
}
