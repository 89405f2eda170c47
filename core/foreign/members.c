#include "core/foreign/members.h"

#include "core/foreign/part_reader.h"

#include <errno.h>

struct EspfsMembers {
    EspfsMembersOptions options;
    EspfsWindow window;
    EspfsParts *parts;
    const EspfsPart *part;
    EspfsPartReader *reader; /* NULL if the part is one file */
    char *lone_name;
    const char *name; /* of the current member, for messages; or NULL */
};

EspfsMembers *espfs_members_new(EspfsStream *input, const EspfsMembersOptions *options)
{
    EspfsMembers *members = g_new0(EspfsMembers, 1);
    members->options = *options;
    members->window.limit = MAX(options->max_window, ESPFS_USUAL_WINDOW);
    members->parts = espfs_parts_new(input, &members->options, &members->window);
    return members;
}

void espfs_members_free(EspfsMembers *members)
{
    g_clear_pointer(&members->reader, espfs_part_reader_free);
    espfs_parts_free(members->parts);
    g_free(members->lone_name);
    g_free(members);
}

uint64_t espfs_members_window(const EspfsMembers *members)
{
    return members->window.largest;
}

/* Takes over `cause`. */
static bool fail(const EspfsMembers *members, GError *cause, GError **error)
{
    const char *file = members->options.file_name;
    const bool piece = cause->code == EBADMSG && file && espfs_is_named_as_piece(file);
    espfs_fail(error, cause->code, "%s: %s%s%s%s", members->options.label,
               members->name ? members->name : "", members->name ? ": " : "", cause->message,
               piece ? "; if it is one piece of a split file, join the pieces with cat first" : "");
    g_error_free(cause);
    return false;
}

static void describe_file(EspfsMembers *members, EspfsMember *member)
{
    const char *file = members->options.file_name;
    *member = (EspfsMember){.name = members->part->prefix, .mode = S_IFREG | 0644};
    member->lone = *member->name == '\0';
    if (member->lone)
        member->name = members->lone_name =
            file ? espfs_decompressed_name(file) : g_strdup("stdin");
}

static bool find_member(EspfsMembers *members, EspfsMember *member, GError **error)
{
    for (;;) {
        if (members->reader && !espfs_part_reader_next(members->reader, member, error))
            return false;
        if (member->name)
            return true;
        g_clear_pointer(&members->reader, espfs_part_reader_free);
        const EspfsPart *part = members->part = espfs_parts_next(members->parts, error);
        if (!part || !part->stream)
            return part != NULL;
        if (part->format == ESPFS_FORMAT_NONE)
            describe_file(members, member);
        else if (!(members->reader = espfs_part_reader_new(part, &members->options, error)))
            return false;
    }
}

bool espfs_members_next(EspfsMembers *members, EspfsMember *member, GError **error)
{
    GError *cause = NULL;
    *member = (EspfsMember){0};
    const bool ok = find_member(members, member, &cause);
    members->name = member->lone ? NULL : member->name;
    return ok || fail(members, cause, error);
}

bool espfs_members_read(EspfsMembers *members, uint8_t *buffer, size_t capacity, uint64_t *zeros,
                        size_t *size, GError **error)
{
    GError *cause = NULL;
    *zeros = *size = 0;
    if (members->reader)
        return espfs_part_reader_read(members->reader, buffer, capacity, zeros, size, &cause) ||
               fail(members, cause, error);
    *size = espfs_stream_take(members->part->stream, buffer, capacity);
    return *size > 0 || espfs_stream_check(members->part->stream, &cause) ||
           fail(members, cause, error);
}
