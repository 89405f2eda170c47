/* The command line: parsing and --help, both from a command's table. */
#include "mount-helpers/cli/cli.h"

#include "core/base/size.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <string.h>

enum {
    HELP_COLUMN = 26,
    /* What getopt_long() returns for an operand, when its letters begin with '-'. */
    KEY_OPERAND = 1,
    KEY_HELP = 1 << 16,
    KEY_VERSION,
};

static const CliOption common_options[] = {
    {KEY_HELP, "help", NULL, "show this help"},
    {KEY_VERSION, "version", NULL, "show the version"},
    {'h', NULL, NULL, NULL},
    {0},
};

static const CliOption *find_option(const CliOption *options, int key)
{
    for (const CliOption *option = options; option && option->key; option++)
        if (option->key == key)
            return option;
    return NULL;
}

static const char *program_prefix(const CliCommand *command)
{
    return strchr(command->name, '.') ? "" : "espfs ";
}

static bool value_is_optional(const CliOption *option)
{
    return option->value && option->value[0] == '[';
}

static void print_option(const CliOption *option)
{
    g_autoptr(GString) forms = g_string_new("  ");
    if (option->key < CLI_LONG_ONLY)
        g_string_append_printf(forms, "-%c%s", option->key, option->name ? ", " : "");
    else
        g_string_append(forms, "    ");
    if (option->name)
        g_string_append_printf(forms, "--%s", option->name);
    if (value_is_optional(option))
        g_string_append_printf(forms, "[=%s", option->value + 1);
    else if (option->value)
        g_string_append_printf(forms, " %s", option->value);

    if (forms->len + 2 > HELP_COLUMN)
        cli_printf("%s\n%*s%s\n", forms->str, HELP_COLUMN, "", option->help);
    else
        cli_printf("%-*s%s\n", HELP_COLUMN, forms->str, option->help);
}

static void print_options(const CliOption *options)
{
    for (const CliOption *option = options; option && option->key; option++)
        if (option->help)
            print_option(option);
}

static void print_help(const CliCommand *command)
{
    g_auto(GStrv) forms = g_strsplit(command->usage, "\n", 0);
    for (size_t i = 0; forms[i]; i++)
        cli_printf("%s %s%s %s\n", i == 0 ? "Usage:" : "   or:", program_prefix(command),
                   command->name, forms[i]);
    cli_printf("\n%s\n\nOptions:\n", command->description);
    print_options(command->options);
    print_options(common_options);
}

int cli_usage_error(const CliCommand *command, const char *format, ...)
{
    va_list args;
    va_start(args, format);
    g_autofree char *cause = g_strdup_vprintf(format, args);
    va_end(args);
    cli_warn("%s: %s (see '%s%s --help')", command->name, cause, program_prefix(command),
             command->name);
    return command->usage_status ? command->usage_status : CLI_FAILED;
}

/* An option as a message names it. */
static char *option_label(const CliOption *option)
{
    return option->name ? g_strconcat("--", option->name, NULL)
                        : g_strdup_printf("-%c", option->key);
}

static void add_to_getopt(const CliOption *options, GString *letters, GArray *names)
{
    for (const CliOption *option = options; option && option->key; option++) {
        const int has_arg = value_is_optional(option) ? optional_argument
                            : option->value           ? required_argument
                                                      : no_argument;
        if (option->key < CLI_LONG_ONLY)
            g_string_append_printf(letters, "%c%s", option->key,
                                   has_arg == required_argument ? ":" : "");
        if (option->name) {
            const struct option name = {option->name, has_arg, NULL, option->key};
            g_array_append_val(names, name);
        }
    }
}

/* `answer` is what getopt_long() returned, and `word` the last argument that it passed. */
static int reject_option(const CliCommand *command, int answer, const char *word)
{
    const CliOption *option = find_option(command->options, optopt);
    if (!option)
        option = find_option(common_options, optopt);
    if (option) {
        g_autofree char *label = option_label(option);
        return cli_usage_error(command, "%s %s value", label,
                               answer == ':' ? "needs a" : "takes no");
    }
    if (optopt)
        return cli_usage_error(command, "unknown option -%c", optopt);
    return cli_usage_error(command, "unknown or ambiguous option %s", word);
}

/* Returns false if the command is not to run; *status is then the program's. */
static bool parse(const CliCommand *command, int argc, char **argv, GArray *settings,
                  GPtrArray *operands, int *status)
{
    g_autoptr(GString) letters = g_string_new("-:");
    g_autoptr(GArray) names = g_array_new(TRUE, TRUE, sizeof(struct option));
    add_to_getopt(command->options, letters, names);
    add_to_getopt(common_options, letters, names);

    *status = CLI_DONE;
    int key;
    while ((key = getopt_long(argc, argv, letters->str, (void *)names->data, NULL)) != -1) {
        const CliSetting setting = {find_option(command->options, key), optarg};
        if (setting.option) {
            g_array_append_val(settings, setting);
        } else if (key == KEY_OPERAND) {
            g_ptr_array_add(operands, optarg);
        } else {
            if (key == KEY_HELP || key == 'h')
                print_help(command);
            else if (key == KEY_VERSION)
                cli_printf("espfs %s\n", ESPFS_VERSION);
            else
                *status = reject_option(command, key, argv[optind - 1]);
            return false;
        }
    }
    for (int i = optind; i < argc; i++)
        g_ptr_array_add(operands, argv[i]);
    return true;
}

int cli_run(const CliCommand *command, int argc, char **argv)
{
    g_autoptr(GArray) settings = g_array_new(FALSE, FALSE, sizeof(CliSetting));
    g_autoptr(GPtrArray) operands = g_ptr_array_new();
    int status;
    if (!parse(command, argc, argv, settings, operands, &status))
        return status;

    const size_t count = operands->len;
    if (count < command->min_operands)
        return cli_usage_error(command, "missing operand");
    if (count > command->max_operands)
        return cli_usage_error(command, "extra operand '%s'",
                               (const char *)operands->pdata[command->max_operands]);
    g_ptr_array_add(operands, NULL);
    const CliArguments arguments = {command, (void *)settings->data, settings->len,
                                    (char **)operands->pdata, count};
    return command->run(&arguments);
}

static const CliSetting *last_setting(const CliArguments *arguments, int key)
{
    for (size_t i = arguments->setting_count; i-- > 0;)
        if (arguments->settings[i].option->key == key)
            return &arguments->settings[i];
    return NULL;
}

bool cli_has(const CliArguments *arguments, int key)
{
    return last_setting(arguments, key) != NULL;
}

const char *cli_value(const CliArguments *arguments, int key)
{
    const CliSetting *setting = last_setting(arguments, key);
    return setting ? setting->value : NULL;
}

bool cli_number(const CliArguments *arguments, int key, uint64_t min, uint64_t max,
                uint64_t *result, GError **error)
{
    const CliSetting *setting = last_setting(arguments, key);
    if (!setting || g_ascii_string_to_unsigned(setting->value, 10, min, max, result, NULL))
        return true;
    g_autofree char *label = option_label(setting->option);
    if (max >= INT64_MAX)
        return espfs_fail(error, EINVAL, "%s: '%s' is not a number of %" PRIu64 " or more", label,
                          setting->value, min);
    return espfs_fail(error, EINVAL, "%s: '%s' is not a number from %" PRIu64 " to %" PRIu64, label,
                      setting->value, min, max);
}

bool cli_size(const CliArguments *arguments, int key, uint64_t *result, GError **error)
{
    const CliSetting *setting = last_setting(arguments, key);
    if (!setting || espfs_parse_size(setting->value, result))
        return true;
    g_autofree char *label = option_label(setting->option);
    return espfs_fail(error, EINVAL, "%s: '%s' is not a size such as 4096, 512M or 2G", label,
                      setting->value);
}
