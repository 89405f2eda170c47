/* One member at a time is written to a spool, so memory is bounded by the depth, and time and
 * scratch space by the allowance. */
#include "core/search/packed.h"

#include "core/foreign/format.h"
#include "core/foreign/members.h"

/* A packed file may expand to this much, and so many times its own size more, at all depths
 * together. Logs shrink to a twentieth, and a bomb to a thousandth at each depth. */
#define BASE_ALLOWANCE (UINT64_C(2) << 30)
#define ALLOWANCE_RATIO 200

enum {
    MAX_DEPTH = 8,
    MEMBER_COST = 4096, /* counts as expanded, or empty members would be free */
    CHUNK = 128 << 10,
};

typedef struct {
    EspfsStore *store;
    const EspfsDocumentSink *sink;
    const EspfsCancel *cancel;
    uint64_t allowance;
    uint64_t expanded;     /* into members */
    uint64_t decompressed; /* by the compressors around them, whatever became of it */
    bool told;             /* that the allowance is spent */
    uint8_t *buffer;
} Unpacking;

/* One packed document that is being read. */
typedef struct {
    Unpacking *unpacking;
    const EspfsDocument *packed;
    unsigned depth;
    char *warning;     /* the first, of bytes that belong to no member */
    GHashTable *files; /* from a name to the number of the last member that gave it content */
    GHashTable *links; /* from such a number to an array of the names of its hard links */
    guint number;      /* of the member at hand, from 1 */
    bool for_links;    /* this is the second pass, which gives them */
    char *last_cause;  /* of a failure, which the reader may go on to repeat */
} Level;

static bool unpack(Unpacking *unpacking, const EspfsDocument *packed, unsigned depth,
                   GError **error);

bool espfs_head_is_compressed(uint32_t head)
{
    switch (espfs_format_suggested(head)) {
    case ESPFS_FORMAT_GZIP:
    case ESPFS_FORMAT_BZIP2:
    case ESPFS_FORMAT_XZ:
    case ESPFS_FORMAT_LZMA:
    case ESPFS_FORMAT_ZSTD:
    case ESPFS_FORMAT_LZ4:
    case ESPFS_FORMAT_SKIPPABLE:
    case ESPFS_FORMAT_LZ4_LEGACY:
    case ESPFS_FORMAT_LZIP:
    case ESPFS_FORMAT_COMPRESS:
    case ESPFS_FORMAT_ZIP:
    case ESPFS_FORMAT_7Z:
    case ESPFS_FORMAT_RAR:
    case ESPFS_FORMAT_RAR5:
        return true;
    default:
        return false;
    }
}

/* Only its whole first header tells a tar, and to read that of every binary file would be slow. One
 * that was cut short still starts with a name. */
static bool may_be_tar(const EspfsDocument *document, uint32_t head)
{
    bool named = head != 0;
    for (; named && head != 0; head >>= 8)
        named = !g_ascii_iscntrl((char)head);
    return document->binary && document->size >= ESPFS_TAR_BLOCK &&
           (named || document->size % ESPFS_TAR_BLOCK == 0);
}

static bool read_start(EspfsStore *store, const EspfsDocument *document,
                       uint8_t start[ESPFS_FORMAT_HEAD], size_t *size)
{
    *size = (size_t)MIN(document->size, ESPFS_FORMAT_HEAD);
    return espfs_document_read(store, document, 0, start, *size, NULL);
}

bool espfs_is_packed(EspfsStore *store, const EspfsDocument *document, uint32_t head)
{
    const bool compressed = espfs_head_is_compressed(head);
    if (!compressed && !may_be_tar(document, head))
        return false;
    uint8_t start[ESPFS_FORMAT_HEAD];
    size_t size;
    if (!read_start(store, document, start, &size))
        return true;
    const EspfsFormat format = espfs_format_of(start, size);
    return format == ESPFS_FORMAT_TAR || (compressed && format != ESPFS_FORMAT_NONE);
}

static bool read_packed(void *data, void *buffer, size_t size, uint64_t offset, GError **error)
{
    const Level *level = data;
    return !espfs_cancelled(level->unpacking->cancel, error) &&
           espfs_document_read(level->unpacking->store, level->packed, offset, buffer, size, error);
}

/* The reader's messages start with its label, which is empty, and then perhaps with `name`. */
static const char *bare_cause(const char *message, const char *name)
{
    if (g_str_has_prefix(message, ": "))
        message += 2;
    if (name && g_str_has_prefix(message, name) && g_str_has_prefix(message + strlen(name), ": "))
        message += strlen(name) + 2;
    return message;
}

static void keep_warning(void *data, const char *message)
{
    Level *level = data;
    if (!level->warning)
        level->warning = g_strdup(bare_cause(message, NULL));
}

static bool give_failure(const Level *level, const char *member, const char *cause, GError **error)
{
    const EspfsDocumentSink *sink = level->unpacking->sink;
    const EspfsDocument document = {
        .content = level->packed->content, .member = member, .failure = cause};
    return sink->take(sink->data, &document, error);
}

/* Takes over `failure`. Only what is not the file's own fault ends the work. */
static bool report(Level *level, const char *member, const char *name, GError *failure,
                   GError **error)
{
    if (failure->code == EINTR || failure->code == ESTALE) {
        g_propagate_error(error, failure);
        return false;
    }
    level->unpacking->told |= failure->code == EFBIG;
    g_autofree char *previous = level->last_cause;
    level->last_cause = g_strdup(bare_cause(failure->message, name));
    g_error_free(failure);
    return (!name && previous && g_str_has_suffix(level->last_cause, previous)) ||
           give_failure(level, member, level->last_cause, error);
}

static bool is_spent(const Unpacking *unpacking)
{
    return MAX(unpacking->expanded, unpacking->decompressed) > unpacking->allowance;
}

static bool may_go_on(const Unpacking *unpacking, GError **error)
{
    if (!is_spent(unpacking))
        return !espfs_cancelled(unpacking->cancel, error);
    g_autofree char *limit = g_format_size_full(unpacking->allowance, G_FORMAT_SIZE_IEC_UNITS);
    return espfs_fail(error, EFBIG, "the file expands past its limit of %s", limit);
}

static bool spend(Unpacking *unpacking, uint64_t size, GError **error)
{
    unpacking->expanded += MIN(size, unpacking->allowance + 1);
    return may_go_on(unpacking, error);
}

static bool pay_toll(void *data, uint64_t size, GError **error)
{
    Unpacking *unpacking = data;
    unpacking->decompressed += size;
    return may_go_on(unpacking, error);
}

static bool spool_member(Unpacking *unpacking, EspfsMembers *members, EspfsSpool *spool,
                         bool *binary, GError **error)
{
    for (;;) {
        uint64_t zeros;
        size_t size;
        if (!espfs_members_read(members, unpacking->buffer, CHUNK, &zeros, &size, error) ||
            !spend(unpacking, zeros, error) || !spend(unpacking, size, error))
            return false;
        if (zeros == 0 && size == 0)
            return true;
        if (espfs_leading_zeros(unpacking->buffer, size) == size) {
            zeros += size;
            size = 0;
        }
        *binary |= zeros > 0 || memchr(unpacking->buffer, '\0', size);
        if ((zeros > 0 && !espfs_spool_write_zeros(spool, zeros, error)) ||
            !espfs_spool_write(spool, unpacking->buffer, size, error))
            return false;
    }
}

/* What the member `name` of the document at hand is called; NULL stands for a lone one. */
static char *label_of(const Level *level, const char *name)
{
    const char *outer = level->packed->member ? level->packed->member : "";
    return name ? g_strconcat(outer, "{", name, "}", NULL) : g_strdup(outer);
}

static bool give_member(const Level *level, EspfsDocument document, const char *name,
                        GError **error)
{
    Unpacking *unpacking = level->unpacking;
    g_autofree char *label = label_of(level, name);
    document.member = label;
    uint32_t head = 0;
    if (!espfs_spool_read(document.spool, 0, &head, (size_t)MIN(document.size, sizeof head), error))
        return false;
    if (espfs_is_packed(unpacking->store, &document, GUINT32_FROM_LE(head)))
        return unpack(unpacking, &document, level->depth + 1, error);
    return unpacking->sink->take(unpacking->sink->data, &document, error);
}

static void note_name(const Level *level, const EspfsMember *member, bool is_link)
{
    void *file = is_link ? g_hash_table_lookup(level->files, member->original)
                         : GUINT_TO_POINTER(level->number);
    g_hash_table_insert(level->files, g_strdup(member->name), file);
    if (!is_link || !file)
        return;
    if (!g_hash_table_contains(level->links, file))
        g_hash_table_insert(level->links, file, g_ptr_array_new_with_free_func(g_free));
    g_ptr_array_add(g_hash_table_lookup(level->links, file), g_strdup(member->name));
}

static bool read_member(Level *level, EspfsMembers *members, const EspfsMember *member,
                        GError **error)
{
    Unpacking *unpacking = level->unpacking;
    const GPtrArray *links =
        level->for_links ? g_hash_table_lookup(level->links, GUINT_TO_POINTER(level->number))
                         : NULL;
    const bool is_link = member->original && member->size == 0;
    if (!level->for_links)
        note_name(level, member, is_link);
    const bool wanted =
        !is_link && (member->lone || S_ISREG(member->mode)) && (links || !level->for_links);

    const char *name = member->lone ? NULL : member->name;
    g_autoptr(EspfsSpool) spool = espfs_spool_new();
    EspfsDocument document = {.content = level->packed->content, .spool = spool};
    GError *failure = NULL;
    /* A member that is passed over has to be decompressed all the same. */
    if (!spend(unpacking, MEMBER_COST + 2 * strlen(member->name), &failure) ||
        !(wanted ? spool_member(unpacking, members, spool, &document.binary, &failure)
                 : spend(unpacking, member->size, &failure))) {
        g_autofree char *label = label_of(level, name);
        /* A log that was caught while it was being compressed is right as far as it goes. */
        document.size = spool->size;
        if (member->lone && document.size > 0 && strstr(failure->message, "truncated") &&
            !give_member(level, document, name, error)) {
            g_error_free(failure);
            return false;
        }
        return report(level, label, member->name, failure, error);
    }
    document.size = spool->size;
    if (wanted && !links)
        return give_member(level, document, name, error);
    for (guint i = 0; wanted && i < links->len && !is_spent(unpacking); i++) {
        const char *link = links->pdata[i];
        g_autofree char *label = label_of(level, link);
        if (!(spend(unpacking, document.size, &failure)
                  ? give_member(level, document, link, error)
                  : report(level, label, link, g_steal_pointer(&failure), error)))
            return false;
    }
    return true;
}

static bool read_members(Level *level, const char *label, GError **error)
{
    const EspfsReporter reporter = {.warn = keep_warning, .data = level};
    const EspfsMembersOptions options = {.label = "",
                                         .file_name = "file",
                                         .reporter = &reporter,
                                         .toll = {pay_toll, level->unpacking}};
    g_autoptr(EspfsMembers) members =
        espfs_members_new(espfs_stream_of(read_packed, level, level->packed->size), &options);
    for (level->number = 1; !(is_spent(level->unpacking) && level->unpacking->told);
         level->number++) {
        EspfsMember member;
        GError *failure = NULL;
        if (!espfs_members_next(members, &member, &failure) ||
            !may_go_on(level->unpacking, &failure))
            return report(level, label, NULL, failure, error);
        if (!member.name)
            break;
        if (!read_member(level, members, &member, error))
            return false;
    }
    return true;
}

static bool unpack(Unpacking *unpacking, const EspfsDocument *packed, unsigned depth,
                   GError **error)
{
    g_autoptr(GHashTable) files = g_hash_table_new_full(g_str_hash, g_str_equal, g_free, NULL);
    g_autoptr(GHashTable) links =
        g_hash_table_new_full(NULL, NULL, NULL, (GDestroyNotify)g_ptr_array_unref);
    Level level = {unpacking, packed, depth, .files = files, .links = links};
    g_autofree char *label = label_of(&level, NULL);
    if (depth > MAX_DEPTH) {
        g_autofree char *cause = g_strdup_printf("packed more than %d deep", MAX_DEPTH);
        return give_failure(&level, label, cause, error);
    }
    bool done = read_members(&level, label, error);
    level.for_links = true;
    if (done && g_hash_table_size(links) > 0)
        done = read_members(&level, label, error);
    g_free(level.last_cause);
    g_autofree char *warning = level.warning;
    return done && (!warning || give_failure(&level, label, warning, error));
}

bool espfs_unpack_documents(EspfsStore *store, const EspfsDocument *packed,
                            const EspfsDocumentSink *sink, const EspfsCancel *cancel,
                            GError **error)
{
    g_autofree uint8_t *buffer = g_malloc(CHUNK);
    Unpacking unpacking = {
        .store = store,
        .sink = sink,
        .cancel = cancel,
        .allowance = BASE_ALLOWANCE + ALLOWANCE_RATIO * MIN(packed->size, UINT64_C(1) << 50),
        .buffer = buffer,
    };
    return unpack(&unpacking, packed, 1, error);
}
