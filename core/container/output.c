#include "core/container/output.h"

#include "core/base/write_at.h"
#include "core/container/header.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

enum {
    /* Written in whole huge pages, the file stays in the page cache as such. Reads go all over a
     * grammar, and then take a fraction of the faults. */
    FLUSH_SIZE = 2 << 20,
    SMALL_WRITE = 64 << 10,
    COPY_STEP = 1 << 20,
};

struct EspfsOutput {
    int fd;
    char *name;
    const EspfsContainer *base; /* or NULL */
    bool must_cut_back;         /* the base's file has bytes of ours that are not current */
    GArray *sections;           /* of EspfsSection: the new ones */
    GArray *retired;            /* of uint32_t */
    GArray *checksums;          /* of the blocks before `buffer`, unsalted */
    bool small_writes;
    bool taking_bytes; /* the last section is one of espfs_output_bytes(), and still open */
    uint64_t flushed;  /* the offset of `buffer` in the file: a whole number of blocks */
    uint64_t reach;    /* the file has at least so many bytes, unless it has been cut */
    uint64_t last_of_base;
    size_t buffered;
    uint8_t buffer[FLUSH_SIZE + ESPFS_BLOCK_OVERLAP];
};

EspfsOutput *espfs_output_new(int fd, const char *name)
{
    EspfsOutput *output = g_new0(EspfsOutput, 1);
    output->fd = fd;
    output->name = g_strdup(name);
    output->sections = g_array_new(false, false, sizeof(EspfsSection));
    output->retired = g_array_new(false, false, sizeof(uint32_t));
    output->checksums = g_array_new(false, false, sizeof(uint64_t));
    output->buffered = espfs_headers_size(ESPFS_FORMAT_VERSION); /* zeros until the end */
    return output;
}

static uint32_t section_count(const EspfsOutput *output)
{
    return (output->base ? output->base->section_count : 0) + output->sections->len;
}

static uint64_t position(const EspfsOutput *output)
{
    return output->flushed + output->buffered;
}

/* A write fills a file that has been cut up with zeros. The base's last checksum shows that. */
static bool check_length(const EspfsOutput *output, GError **error)
{
    struct stat status;
    uint64_t last = 0;
    if (fstat(output->fd, &status) != 0 ||
        (output->base && pread(output->fd, &last, sizeof last,
                               (off_t)(espfs_map_size(output->base->map) - sizeof last)) < 0))
        return espfs_fail_errno(error, "%s", output->name);
    return ((uint64_t)status.st_size >= output->reach && last == output->last_of_base) ||
           espfs_fail(error, ESTALE, "%s: cut short while it was written", output->name);
}

static bool write_at(EspfsOutput *output, const void *bytes, size_t size, uint64_t offset,
                     GError **error)
{
    if (!check_length(output, error))
        return false;
    for (size_t done = 0, step; done < size; done += step) {
        step = output->small_writes ? MIN(size - done, SMALL_WRITE) : size - done;
        if (!espfs_write_at(output->fd, (const uint8_t *)bytes + done, step, offset + done))
            return espfs_fail_errno(error, "%s", output->name);
    }
    if (size > 0)
        output->reach = MAX(output->reach, offset + size);
    return true;
}

static bool sync_file(const EspfsOutput *output, GError **error)
{
    return fsync(output->fd) == 0 || espfs_fail_errno(error, "%s", output->name);
}

static bool cut_file(EspfsOutput *output, uint64_t size, GError **error)
{
    if (!check_length(output, error))
        return false;
    output->reach = size;
    return ftruncate(output->fd, (off_t)size) == 0 || espfs_fail_errno(error, "%s", output->name);
}

static bool write_header(EspfsOutput *output, const EspfsHeader *header, EspfsHeaderCopy copy,
                         GError **error)
{
    const EspfsDiskHeader disk = espfs_header_encode(header, copy);
    return write_at(output, &disk, sizeof disk, copy * sizeof disk, error);
}

static EspfsHeader header_of(const EspfsContainer *base)
{
    return (EspfsHeader){base->version, base->section_count, base->commits[base->commit_count - 1]};
}

/* Makes the file what the base's commit would have left, had nothing gone wrong then or since. */
static bool restore_base(EspfsOutput *output, GError **error)
{
    const EspfsHeader header = header_of(output->base);
    EspfsDiskHeader found[2] = {0};
    struct stat status;
    if (pread(output->fd, found, sizeof found, 0) < 0 || fstat(output->fd, &status) != 0)
        return espfs_fail_errno(error, "%s", output->name);

    for (EspfsHeaderCopy copy = ESPFS_MAIN_HEADER; copy <= ESPFS_SPARE_HEADER; copy++) {
        const EspfsDiskHeader right = espfs_header_encode(&header, copy);
        if (memcmp(&found[copy], &right, sizeof right) != 0 &&
            !(write_header(output, &header, copy, error) && sync_file(output, error)))
            return false;
    }
    /* The tail excuses a torn header, so it stays until both are surely on disk. */
    return (uint64_t)status.st_size <= header.commit.end ||
           (sync_file(output, error) && cut_file(output, header.commit.end, error));
}

EspfsOutput *espfs_output_append(int fd, const EspfsContainer *base, GError **error)
{
    g_assert(base->version == ESPFS_FORMAT_VERSION);
    g_autoptr(EspfsOutput) output = espfs_output_new(fd, espfs_map_path(base->map));
    const EspfsCommit last = header_of(base).commit;
    EspfsHeader current;

    if (!espfs_header_read(fd, output->name, &current, error))
        return NULL;
    if (memcmp(&current.commit, &last, sizeof last) != 0) {
        espfs_fail(error, ESTALE, "%s: changed meanwhile", output->name);
        return NULL;
    }
    if (pread(fd, &output->last_of_base, 8, (off_t)last.end - 8) < 0) {
        espfs_fail_errno(error, "%s", output->name);
        return NULL;
    }
    output->base = base;
    output->flushed = espfs_blocks_in(last.end) * ESPFS_BLOCK;
    output->reach = last.end;
    output->buffered = 0;
    espfs_map_expect_writes(base->map);
    if (!restore_base(output, error))
        return NULL;
    output->must_cut_back = true;
    return g_steal_pointer(&output);
}

void espfs_output_free(EspfsOutput *output)
{
    if (!output)
        return;
    if (output->must_cut_back)
        restore_base(output, NULL); /* if it fails, the next writer does it */
    g_array_unref(output->checksums);
    g_array_unref(output->retired);
    g_array_unref(output->sections);
    g_free(output->name);
    g_free(output);
}

/* Writes the first `size` buffered bytes. Their checksums reach into what stays behind. */
static bool flush(EspfsOutput *output, size_t size, GError **error)
{
    for (size_t at = 0; at < size; at += ESPFS_BLOCK) {
        const uint64_t block = (output->flushed + at) / ESPFS_BLOCK;
        const size_t start = block == 0 ? espfs_headers_size(ESPFS_FORMAT_VERSION) : at;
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
        const size_t due = FLUSH_SIZE - output->flushed % FLUSH_SIZE;
        const size_t step = MIN(size - done, due + ESPFS_BLOCK_OVERLAP - output->buffered);
        memcpy(output->buffer + output->buffered, (const uint8_t *)bytes + done, step);
        output->buffered += step;
        done += step;
        if (output->buffered == due + ESPFS_BLOCK_OVERLAP && !flush(output, due, error))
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
    if (section_count(output) == ESPFS_MAX_SECTIONS)
        return espfs_fail(error, EFBIG, "%s: more than %d sections; allow more memory",
                          output->name, ESPFS_MAX_SECTIONS);
    if (number)
        *number = section_count(output);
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
    *section = section_count(output) - 1;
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

void espfs_output_use_small_pages(EspfsOutput *output)
{
    output->small_writes = true;
}

void espfs_output_drop(EspfsOutput *output, uint32_t section)
{
    g_assert(output->base && section < output->base->section_count);
    g_array_append_val(output->retired, section);
}

uint64_t espfs_output_memory(const EspfsOutput *output)
{
    return sizeof *output + output->checksums->len * sizeof(uint64_t) +
           output->sections->len * sizeof(EspfsSection);
}

static bool put_sections(EspfsOutput *output, const EspfsSection *sections, size_t count,
                         GError **error)
{
    for (size_t i = 0; i < count; i++) {
        EspfsDiskSection disk = {
            .tag = GUINT32_TO_LE(sections[i].tag),
            .columns = GUINT32_TO_LE(sections[i].columns),
            .offset = GUINT64_TO_LE(sections[i].offset),
            .size = GUINT64_TO_LE(sections[i].size),
        };
        if (sections[i].retired_by)
            memcpy(&disk.tag, sections[i].name, sizeof disk.tag);
        if (!put(output, &disk, sizeof disk, error))
            return false;
    }
    return true;
}

static bool put_index(EspfsOutput *output, GError **error)
{
    static const EspfsContainer nothing;
    const EspfsContainer *base = output->base ? output->base : &nothing;
    const uint32_t number = base->commit_count;
    const uint32_t since = number - espfs_commits_listed(number);
    uint32_t relisted = 0;

    for (uint32_t i = 0; i < base->section_count; i++) {
        relisted += base->sections[i].offset >= base->commits[since].end;
        if (base->sections[i].retired_by > since)
            g_array_append_val(output->retired, i);
    }
    const EspfsDiskIndex index = {GUINT32_TO_LE(number), GUINT32_TO_LE(number - since),
                                  GUINT32_TO_LE(relisted + output->sections->len),
                                  GUINT32_TO_LE(output->retired->len)};
    bool ok = put(output, &index, sizeof index, error);
    for (uint32_t i = since; ok && i < number; i++) {
        const EspfsDiskCommit disk = espfs_commit_encode(&base->commits[i]);
        ok = put(output, &disk, sizeof disk, error);
    }
    if (ok && relisted > 0)
        ok = put_sections(output, &base->sections[base->section_count - relisted], relisted, error);
    ok = ok && put_sections(output, (void *)output->sections->data, output->sections->len, error);
    for (unsigned i = 0; ok && i < output->retired->len; i++) {
        const uint64_t word = GUINT64_TO_LE(g_array_index(output->retired, uint32_t, i));
        ok = put(output, &word, sizeof word, error);
    }
    return ok;
}

static bool write_commit(EspfsOutput *output, EspfsCommit *commit, GError **error)
{
    if (!end_section(output, error))
        return false;
    commit->index = position(output);
    if (!put_index(output, error) || !flush(output, output->buffered, error))
        return false;

    uint64_t *checksums = &g_array_index(output->checksums, uint64_t, 0);
    const size_t table_size = output->checksums->len * sizeof *checksums;
    commit->checksum_table = output->flushed;
    commit->end = output->flushed + table_size;
    commit->salt = XXH3_64bits(checksums, table_size);
    for (unsigned i = 0; i < output->checksums->len; i++)
        checksums[i] ^= GUINT64_TO_LE(commit->salt);
    return write_at(output, checksums, table_size, commit->checksum_table, error);
}

/* The steps are those of core/container/header.h. */
static bool make_current(EspfsOutput *output, const EspfsHeader *header, GError **error)
{
    const uint64_t tail = 0;
    if (!write_at(output, &tail, sizeof tail, header->commit.end, error) ||
        !sync_file(output, error) || !write_header(output, header, ESPFS_SPARE_HEADER, error) ||
        !sync_file(output, error))
        return false;

    output->must_cut_back = false; /* from here on, a reader may have opened the commit */
    if (!write_header(output, header, ESPFS_MAIN_HEADER, error) || !sync_file(output, error))
        return false;
    if (!check_length(output, error))
        return false;
    cut_file(output, header->commit.end, NULL); /* a tail does no harm */
    return true;
}

bool espfs_output_finish(EspfsOutput *output, uint64_t *size, GError **error)
{
    EspfsHeader header = {.version = ESPFS_FORMAT_VERSION, .section_count = section_count(output)};
    if (!write_commit(output, &header.commit, error))
        return false;
    *size = header.commit.end;
    if (output->base)
        return make_current(output, &header, error);
    return write_header(output, &header, ESPFS_SPARE_HEADER, error) &&
           write_header(output, &header, ESPFS_MAIN_HEADER, error);
}
