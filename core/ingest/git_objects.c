#include "core/ingest/git_objects.h"

#include <errno.h>
#include <fcntl.h>
#include <nettle/nettle-meta.h>
#include <nettle/sha1.h>
#include <nettle/sha2.h>
#include <poll.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

enum {
    PIPE_SIZE = 1 << 20, /* how far git can work ahead */
    PATIENCE = 500,      /* milliseconds, in the middle of an object */
};

static const char *const type_names[] = {"blob", "tree", "commit", "tag"};

struct EspfsGitObjects {
    EspfsSource source;
    const EspfsGit *git;
    bool running;
    bool dismissed; /* git takes no more questions */
    EspfsGitProcess process;
    int questions; /* a socket, as writing to it need not raise SIGPIPE */
    int answers;
    GString *unsent;
    GString *line;

    /* The object that is being read. */
    const char *label;
    char id[ESPFS_GIT_HEX_SIZE];
    uint64_t left;
    bool checked;
    const struct nettle_hash *hash;
    union {
        struct sha1_ctx sha1;
        struct sha256_ctx sha256;
    } state;

    size_t start, end; /* of what is unread in `buffer` */
    uint8_t buffer[1 << 16];
};

void espfs_git_hex(const uint8_t *id, size_t size, char hex[ESPFS_GIT_HEX_SIZE])
{
    static const char digits[] = "0123456789abcdef";
    for (size_t i = 0; i < size; i++) {
        *hex++ = digits[id[i] >> 4];
        *hex++ = digits[id[i] & 15];
    }
    *hex = '\0';
}

static bool start(EspfsGitObjects *objects, GError **error)
{
    static const char *const arguments[] = {"cat-file", "--batch", NULL};
    int in[2] = {-1, -1}, out[2] = {-1, -1};
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, in) != 0 || pipe2(out, O_CLOEXEC) != 0)
        espfs_fail_errno(error, "git: cannot be run");
    else
        objects->running =
            espfs_git_start(objects->git, arguments, in[0], out[1], &objects->process, error);
    close(in[0]);
    close(out[1]);
    if (!objects->running) {
        close(in[1]);
        close(out[0]);
        return false;
    }
    fcntl(out[0], F_SETPIPE_SZ, PIPE_SIZE);
    objects->questions = in[1];
    objects->answers = out[0];
    objects->start = objects->end = 0;
    objects->checked = true;
    objects->dismissed = false;
    return true;
}

/* Ends git, which gives up at its next read or write. */
static bool stop(EspfsGitObjects *objects, GError **error)
{
    if (!objects->running)
        return true;
    objects->running = false;
    close(objects->questions);
    close(objects->answers);
    return espfs_git_wait(&objects->process, error ? objects->label : "", NULL, error);
}

static bool fail(EspfsGitObjects *objects, int code, const char *cause, GError **error)
{
    stop(objects, NULL);
    return espfs_fail(error, code, "%s: %s", objects->label, cause);
}

/* Of a damaged object git may give fewer bytes than it has announced, and then wait for the next
 * question. Told that none will come, it ends instead. If it was only slow, that costs a restart.
 */
static void prevent_deadlock(EspfsGitObjects *objects)
{
    struct pollfd answers = {.fd = objects->answers, .events = POLLIN};
    if (objects->checked || objects->dismissed || poll(&answers, 1, PATIENCE) > 0)
        return;
    shutdown(objects->questions, SHUT_WR);
    objects->dismissed = true;
}

/* Makes sure that the buffer has a byte. */
static bool fill(EspfsGitObjects *objects, GError **error)
{
    if (objects->start < objects->end)
        return true;
    prevent_deadlock(objects);
    const ssize_t got =
        TEMP_FAILURE_RETRY(read(objects->answers, objects->buffer, sizeof objects->buffer));
    if (got <= 0) {
        if (stop(objects, error))
            fail(objects, EIO, objects->checked ? "git gave no answer" : "its object is cut short",
                 error);
        return false;
    }
    objects->start = 0;
    objects->end = (size_t)got;
    return true;
}

static bool read_line(EspfsGitObjects *objects, GError **error)
{
    g_string_truncate(objects->line, 0);
    while (fill(objects, error)) {
        const char *from = (const char *)objects->buffer + objects->start;
        const char *newline = memchr(from, '\n', objects->end - objects->start);
        const size_t length = newline ? (size_t)(newline - from) : objects->end - objects->start;
        g_string_append_len(objects->line, from, (gssize)length);
        objects->start += length + (newline != NULL);
        if (newline)
            return true;
    }
    return false;
}

static bool check_object(EspfsGitObjects *objects, GError **error)
{
    uint8_t digest[ESPFS_GIT_ID_SIZE];
    char hex[ESPFS_GIT_HEX_SIZE];
    objects->hash->digest(&objects->state, objects->hash->digest_size, digest);
    espfs_git_hex(digest, objects->hash->digest_size, hex);
    objects->checked = strcmp(hex, objects->id) == 0;
    if (objects->checked)
        return read_line(objects, error);
    g_autofree char *cause = g_strdup_printf("the object %s is corrupt", objects->id);
    return fail(objects, EIO, cause, error);
}

static bool read_content(EspfsSource *source, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                         size_t *size, GError **error)
{
    EspfsGitObjects *objects = (EspfsGitObjects *)source;
    *zeros = *size = 0;
    if (objects->left == 0)
        return objects->checked || check_object(objects, error);
    if (!fill(objects, error))
        return false;
    *size = MIN(MIN(capacity, objects->left), objects->end - objects->start);
    memcpy(buffer, objects->buffer + objects->start, *size);
    objects->hash->update(&objects->state, *size, buffer);
    objects->start += *size;
    objects->left -= *size;
    return true;
}

EspfsGitObjects *espfs_git_objects_new(const EspfsGit *git)
{
    EspfsGitObjects *objects = g_new0(EspfsGitObjects, 1);
    objects->source.read = read_content;
    objects->git = git;
    objects->unsent = g_string_new(NULL);
    objects->line = g_string_new(NULL);
    return objects;
}

void espfs_git_objects_free(EspfsGitObjects *objects)
{
    stop(objects, NULL);
    g_string_free(objects->unsent, true);
    g_string_free(objects->line, true);
    g_free(objects);
}

void espfs_git_ask(EspfsGitObjects *objects, const char *name)
{
    g_string_append_c(g_string_append(objects->unsent, name), '\n');
}

/* If git has ended, the next read tells why. */
static void send_questions(EspfsGitObjects *objects)
{
    GString *unsent = objects->unsent;
    ssize_t sent = 1;
    for (size_t done = 0; done < unsent->len && sent > 0; done += (size_t)sent)
        sent = TEMP_FAILURE_RETRY(
            send(objects->questions, unsent->str + done, unsent->len - done, MSG_NOSIGNAL));
    g_string_truncate(unsent, 0);
}

/* Takes apart "<id> <type> <size>", and starts the hash. */
static bool parse_header(EspfsGitObjects *objects, EspfsGitObject *object)
{
    const char *line = objects->line->str;
    const size_t digits = strspn(line, "0123456789abcdef");
    if ((digits != 2 * SHA1_DIGEST_SIZE && digits != 2 * SHA256_DIGEST_SIZE) || line[digits] != ' ')
        return false;
    const char *type = line + digits + 1, *blank = strchr(type, ' ');
    guint64 size;
    if (!blank || !g_ascii_string_to_unsigned(blank + 1, 10, 0, INT64_MAX, &size, NULL))
        return false;
    *object = (EspfsGitObject){.size = size, .content = &objects->source};
    while (object->type < ESPFS_GIT_ANY && !g_str_has_prefix(type, type_names[object->type]))
        object->type++;
    memcpy(object->id, line, digits);

    memcpy(objects->id, object->id, sizeof objects->id);
    objects->left = size;
    objects->checked = false;
    objects->hash = digits == 2 * SHA1_DIGEST_SIZE ? &nettle_sha1 : &nettle_sha256;
    objects->hash->init(&objects->state);
    objects->hash->update(&objects->state, strlen(type) + 1, (const uint8_t *)type);
    return object->type != ESPFS_GIT_ANY;
}

bool espfs_git_answer(EspfsGitObjects *objects, const char *label, EspfsGitType type,
                      EspfsGitObject *object, GError **error)
{
    objects->label = label;
    if (objects->dismissed && objects->unsent->len > 0)
        stop(objects, NULL);
    if (!objects->running && !start(objects, error)) {
        g_string_truncate(objects->unsent, 0);
        return false;
    }
    send_questions(objects);
    if (!read_line(objects, error))
        return false;
    if (g_str_has_suffix(objects->line->str, " missing"))
        return fail(objects, ENOENT, "is not in the repository", error);
    if (g_str_has_suffix(objects->line->str, " ambiguous"))
        return fail(objects, EINVAL, "is the start of several objects' names", error);
    if (!parse_header(objects, object))
        return fail(objects, EIO, "git gave an answer of an unknown form", error);
    if (type == ESPFS_GIT_ANY || type == object->type)
        return true;
    g_autofree char *cause =
        g_strdup_printf("is a %s, not a %s", type_names[object->type], type_names[type]);
    return fail(objects, EIO, cause, error);
}

GString *espfs_git_content(const EspfsGitObject *object, size_t limit, GError **error)
{
    g_autoptr(GString) content = g_string_new(NULL);
    uint8_t buffer[1 << 14];
    uint64_t zeros;
    for (size_t size = 1; size > 0;) {
        if (!object->content->read(object->content, buffer, sizeof buffer, &zeros, &size, error))
            return NULL;
        g_string_append_len(content, (const char *)buffer, (gssize)MIN(size, limit - content->len));
    }
    return g_steal_pointer(&content);
}
