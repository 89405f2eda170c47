#include "core/container/output.h"

#include "core/container/format.h"

#include <errno.h>
#include <unistd.h>
#include <xxhash.h>

enum {
    /* Written in whole huge pages, the file stays in the page cache as such. Reads go all over a
     * grammar, and then take a fraction of the faults. */
    BUFFER_BLOCKS = (2 << 20) / ESPFS_BLOCK,
    BUFFER_SIZE = BUFFER_BLOCKS * ESPFS_BLOCK + ESPFS_BLOCK_OVERLAP,
    COPY_STEP = 1 << 20,
};

struct EspfsOutput {
    int fd;
    char *name;
    GArray *sections;  /* of EspfsSection */
    GArray *checksums; /* of the blocks before `buffer`, unsalted */
    bool taking_bytes; /* the last section is one of espfs_output_bytes(), and still open */
    uint64_t flushed;  /* the offset of `buffer` in the file: a whole number of blocks */
    size_t buffered;
    uint8_t buffer[BUFFER_SIZE];
};

EspfsOutput *espfs_output_new(int fd, const char *name)
{
    EspfsOutput *output = g_new0(EspfsOutput, 1);
    output->fd = fd;
    output->name = g_strdup(name);
    output->sections = g_array_new(false, false, sizeof(EspfsSection));
    output->checksums = g_array_new(false, false, sizeof(uint64_t));
    output->buffered = sizeof(EspfsDiskHeader); /* zeros until all else is written */
    return output;
}

void espfs_output_free(EspfsOutput *output)
{
    if (!output)
        return;
    g_array_unref(output->checksums);
    g_array_unref(output->sections);
    g_free(output->name);
    g_free(output);
}

static uint64_t position(const EspfsOutput *output)
{
    return output->flushed + output->buffered;
}

static bool write_at(const EspfsOutput *output, const void *bytes, size_t size, uint64_t offset,
                     GError **error)
{
    for (size_t done = 0; done < size;) {
        const ssize_t wrote =
            pwrite(output->fd, (const uint8_t *)bytes + done, size - done, (off_t)(offset + done));
        if (wrote < 0 && errno != EINTR)
            return espfs_fail_errno(error, "%s", output->name);
        done += (size_t)MAX(wrote, 0);
    }
    return true;
}

/* Writes the first `size` buffered bytes. Their checksums reach into what stays behind. */
static bool flush(EspfsOutput *output, size_t size, GError **error)
{
    for (size_t at = 0; at < size; at += ESPFS_BLOCK) {
        const uint64_t block = output->checksums->len;
        const size_t start = block == 0 ? sizeof(EspfsDiskHeader) : at;
        const size_t end = MIN(at + ESPFS_BLOCK + ESPFS_BLOCK_OVERLAP, output->buffered);
        const uint64_t checksum =
            GUINT64_TO_LE(espfs_block_checksum(output->buffer + start, end - start, block));
        g_array_append_val(output->checksums, checksum);
    }
    if (!write_at(output, output->buffer, size, output->flushed, error))
        return false;
    output->flushed += size;
    output->buffered -= size;
    memmove(output->buffer, output->buffer + size, output->buffered);
    return true;
}

static bool put(EspfsOutput *output, const void *bytes, uint64_t size, GError **error)
{
    for (uint64_t done = 0; done < size;) {
        const size_t step = MIN(size - done, BUFFER_SIZE - output->buffered);
        memcpy(output->buffer + output->buffered, (const uint8_t *)bytes + done, step);
        output->buffered += step;
        done += step;
        if (output->buffered == BUFFER_SIZE &&
            !flush(output, BUFFER_SIZE - ESPFS_BLOCK_OVERLAP, error))
            return false;
    }
    return true;
}

static bool put_descriptor(EspfsOutput *output, uint64_t count, unsigned width, GError **error)
{
    const uint64_t word = GUINT64_TO_LE(count << 8 | width);
    return put(output, &word, sizeof word, error);
}

static EspfsSection *last_section(const EspfsOutput *output)
{
    return &g_array_index(output->sections, EspfsSection, output->sections->len - 1);
}

static bool end_section(EspfsOutput *output, GError **error)
{
    if (output->sections->len == 0)
        return true;
    EspfsSection *section = last_section(output);
    if (output->taking_bytes) {
        const uint64_t count = position(output) - section->offset;
        const uint64_t zeros = 0;
        output->taking_bytes = false;
        if (!put(output, &zeros, -count % 8, error) || !put_descriptor(output, count, 8, error))
            return false;
    }
    section->size = position(output) - section->offset;
    return true;
}

static bool begin_section(EspfsOutput *output, uint32_t tag, uint32_t columns, uint32_t *number,
                          GError **error)
{
    if (!end_section(output, error))
        return false;
    if (output->sections->len == ESPFS_MAX_SECTIONS)
        return espfs_fail(error, EFBIG, "%s: more than %d sections; allow more memory",
                          output->name, ESPFS_MAX_SECTIONS);
    if (number)
        *number = output->sections->len;
    const EspfsSection section = {.tag = tag, .columns = columns, .offset = position(output)};
    g_array_append_val(output->sections, section);
    return true;
}

bool espfs_output_section(EspfsOutput *output, uint32_t tag, const GPtrArray *vectors,
                          uint32_t *section, GError **error)
{
    bool ok = begin_section(output, tag, vectors->len, section, error);
    for (unsigned i = 0; ok && i < vectors->len; i++) {
        const EspfsVector *vector = vectors->pdata[i];
        ok = put(output, vector->bytes, espfs_packed_size(vector->count, vector->width), error);
    }
    for (unsigned i = 0; ok && i < vectors->len; i++) {
        const EspfsVector *vector = vectors->pdata[i];
        ok = put_descriptor(output, vector->count, vector->width, error);
    }
    return ok;
}

bool espfs_output_bytes(EspfsOutput *output, uint32_t tag, const void *bytes, size_t size,
                        uint32_t *section, uint64_t *index, GError **error)
{
    if (!output->taking_bytes || last_section(output)->tag != tag) {
        if (!begin_section(output, tag, 1, NULL, error))
            return false;
        output->taking_bytes = true;
    }
    *section = output->sections->len - 1;
    *index = position(output) - last_section(output)->offset;
    return put(output, bytes, size, error);
}

bool espfs_output_copy(EspfsOutput *output, const EspfsContainer *from, uint32_t from_section,
                       uint32_t *section, GError **error)
{
    const EspfsSection *source = &from->sections[from_section];
    EspfsProbe probe = espfs_probe_begin(from->map);
    bool ok = begin_section(output, source->tag, source->columns, section, error);

    for (uint64_t done = 0; ok && done < source->size; done += COPY_STEP) {
        const uint64_t step = MIN(source->size - done, COPY_STEP);
        ok = put(output, espfs_probe_range(&probe, source->offset + done, step), step, error) &&
             espfs_probe_end(&probe, error);
        espfs_map_release(from->map);
    }
    return ok;
}

uint64_t espfs_output_memory(const EspfsOutput *output)
{
    return sizeof *output + output->checksums->len * sizeof(uint64_t) +
           output->sections->len * sizeof(EspfsSection);
}

static bool put_section_table(EspfsOutput *output, GError **error)
{
    for (unsigned i = 0; i < output->sections->len; i++) {
        const EspfsSection *section = &g_array_index(output->sections, EspfsSection, i);
        const EspfsDiskSection disk = {
            .tag = GUINT32_TO_LE(section->tag),
            .columns = GUINT32_TO_LE(section->columns),
            .offset = GUINT64_TO_LE(section->offset),
            .size = GUINT64_TO_LE(section->size),
        };
        if (!put(output, &disk, sizeof disk, error))
            return false;
    }
    return true;
}

bool espfs_output_finish(EspfsOutput *output, uint64_t *size, GError **error)
{
    if (!end_section(output, error))
        return false;
    const uint64_t section_table = position(output);
    if (!put_section_table(output, error) || !flush(output, output->buffered, error))
        return false;

    uint64_t *checksums = &g_array_index(output->checksums, uint64_t, 0);
    const size_t table_size = output->checksums->len * sizeof *checksums;
    const uint64_t salt = GUINT64_TO_LE(XXH3_64bits(checksums, table_size));
    for (unsigned i = 0; i < output->checksums->len; i++)
        checksums[i] ^= salt;
    *size = output->flushed + table_size;

    EspfsDiskHeader header = {
        .version = GUINT32_TO_LE(ESPFS_FORMAT_VERSION),
        .section_count = GUINT32_TO_LE(output->sections->len),
        .file_size = GUINT64_TO_LE(*size),
        .section_table = GUINT64_TO_LE(section_table),
        .checksum_table = GUINT64_TO_LE(output->flushed),
        .salt = salt,
    };
    memcpy(header.magic, ESPFS_MAGIC, sizeof header.magic);
    header.checksum = GUINT64_TO_LE(XXH3_64bits(&header, offsetof(EspfsDiskHeader, checksum)));
    return write_at(output, checksums, table_size, output->flushed, error) &&
           write_at(output, &header, sizeof header, 0, error);
}
