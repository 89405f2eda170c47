/* espfs info: what an archive holds, and what its parts cost. */
#include "mount-helpers/commands/commands.h"

#include <inttypes.h>

enum {
    OPTION_JSON = CLI_LONG_ONLY
};

typedef struct {
    const char *key; /* in JSON; with spaces for underscores, the label in text */
    uint64_t value;
} Figure;

static gboolean add_section_figure(void *name, void *bytes, void *figures)
{
    const Figure figure = {name, *(const uint64_t *)bytes};
    g_array_append_val(figures, figure);
    return false;
}

static int compare_names(const void *left, const void *right, void *data G_GNUC_UNUSED)
{
    return strcmp(left, right);
}

/* The bytes of the sections of each tag, sorted by tag. */
static GArray *section_figures(const EspfsContainer *container)
{
    g_autoptr(GTree) totals = g_tree_new_full(compare_names, NULL, NULL, g_free);
    for (uint32_t i = 0; i < container->section_count; i++) {
        EspfsSection *section = &container->sections[i];
        if (section->tag == 0)
            continue;
        if (!g_tree_lookup(totals, section->name))
            g_tree_insert(totals, section->name, g_new0(uint64_t, 1));
        *(uint64_t *)g_tree_lookup(totals, section->name) += section->size;
    }
    GArray *figures = g_array_new(true, false, sizeof(Figure));
    g_tree_foreach(totals, add_section_figure, figures);
    return figures;
}

/* In these, a figure without a key ends a list. */
static void print_text(const Figure *figures, const Figure *sections)
{
    for (; figures->key; figures++) {
        g_autofree char *label = g_strdelimit(g_strconcat(figures->key, ":", NULL), "_", ' ');
        cli_printf("%-18s %" PRIu64 "\n", label, figures->value);
    }
    for (; sections->key; sections++)
        cli_printf("section %s:      %" PRIu64 "\n", sections->key, sections->value);
}

static void print_json(const Figure *figures, const Figure *sections)
{
    cli_printf("{\n");
    for (; figures->key; figures++)
        cli_printf("  \"%s\": %" PRIu64 ",\n", figures->key, figures->value);
    cli_printf("  \"sections\": {\n");
    for (; sections->key; sections++)
        cli_printf("    \"%s\": %" PRIu64 "%s\n", sections->key, sections->value,
                   sections[1].key ? "," : "");
    cli_printf("  }\n}\n");
}

static int run(const CliArguments *arguments)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(CliArchive) archive = cli_archive_open(arguments->operands[0], 0, &error);
    EspfsTreeSummary tree;
    EspfsStoreSummary store;
    if (!archive || !espfs_tree_summarise(archive->tree, &tree, &error) ||
        !espfs_store_summarise(archive->store, &store, &error))
        return cli_fail(error);

    const Figure figures[] = {
        {"format_version", archive->container->version},
        {"archive_bytes", espfs_map_size(archive->container->map)},
        {"dead_bytes", archive->container->dead_bytes},
        {"files", tree.files},
        {"directories", tree.directories},
        {"symlinks", tree.symlinks},
        {"special_files", tree.others},
        {"bytes", tree.bytes},
        {"distinct_files", store.contents},
        {"distinct_bytes", store.bytes},
        {"stored_bytes", store.stored_bytes},
        {"hole_bytes", store.hole_bytes},
        {"segments", store.segments},
        {"rules", store.rules},
        {"levels", store.levels},
        {0},
    };
    g_autoptr(GArray) sections = section_figures(archive->container);
    if (cli_has(arguments, OPTION_JSON))
        print_json(figures, &g_array_index(sections, Figure, 0));
    else
        print_text(figures, &g_array_index(sections, Figure, 0));
    return CLI_DONE;
}

static const CliOption options[] = {
    {OPTION_JSON, "json", NULL, "print one JSON object"},
    {0},
};

const CliCommand cmd_info = {
    .name = "info",
    .summary = "describe an archive",
    .usage = "[OPTION...] ARCHIVE",
    .description = "Prints the format version, the numbers of files and bytes before and after\n"
                   "equal files are merged, the size of the index, and the bytes that each kind\n"
                   "of section takes.",
    .options = options,
    .min_operands = 1,
    .max_operands = 1,
    .run = run,
};
