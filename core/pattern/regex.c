/* PCRE2's own match limit cannot keep a search from hanging: it starts afresh at each position of
 * the subject, does not count the steps of a simple loop, and lets nobody interrupt. So there are
 * two codes for an expression:
 *
 *  - The quick one takes short subjects, under a low limit.
 *  - The metered one takes long subjects and whatever the quick one gave up on. It calls back
 *    before each item; the callback adds up the work and polls for cancellation. */
#include "core/pattern/regex.h"

#include "core/pattern/classes.h"

enum {
    QUICK_SUBJECT = 2048,
    QUICK_MATCH_LIMIT = 10000,
    UNMETERED_MATCH_LIMIT = 10000000,
    MATCH_MEMORY = 256 << 20,
    DFA_WORKSPACE = 1 << 14,

    /* Work is counted in bytes passed over. One attempt, from one position, gets about a second,
     * and more in a long subject; all attempts on a subject together get about twenty. */
    WORK_PER_ITEM = 16,
    WORK_PER_ATTEMPT = 600000000,
    WORK_PER_ATTEMPT_BYTE = 200,
    ATTEMPTS_WORTH_PER_SUBJECT = 20,
    WORK_PER_POLL = 1 << 22,
};

struct EspfsRegex {
    GString *pattern;
    uint32_t options;
    uint32_t newline;
    bool whole_line;
    pcre2_code *quick;
    pcre2_code *longest; /* for POSIX's rule, by the DFA matcher, which has no back references */
};

typedef struct {
    uint64_t work;
    uint64_t next_poll;
    uint64_t subject_allowance;
    uint64_t attempt_allowance;
    uint64_t work_before_attempt;
    size_t attempt;   /* where it started */
    size_t position;  /* at the last callback */
    size_t loop_size; /* of the loop that the pattern opens with, while that is being run; else 0 */
    size_t loop_reach; /* how far that loop has run in any attempt */
} Meter;

struct EspfsRegexRun {
    const EspfsRegex *regex;
    const EspfsCancel *cancel;
    pcre2_match_data *match;
    pcre2_match_context *quick_context;
    pcre2_match_context *metered_context; /* NULL until first needed, like all below */
    pcre2_code *metered;
    pcre2_jit_stack *stack;
    int *workspace;
    Meter meter;
};

/* PCRE2 returns NULL where GLib would abort. */
static void *allocated(void *memory)
{
    if (!memory)
        g_error("out of memory");
    return memory;
}

static bool fail_pcre(GError **error, int code, const char *prefix, int status)
{
    PCRE2_UCHAR message[256];
    pcre2_get_error_message(status, message, sizeof message);
    return espfs_fail(error, code, "%s%s", prefix, (const char *)message);
}

static pcre2_code *compile(const EspfsRegex *regex, const GString *pattern, uint32_t options,
                           GError **error)
{
    pcre2_compile_context *context = allocated(pcre2_compile_context_create(NULL));
    pcre2_set_newline(context, regex->newline);
    if (regex->whole_line)
        pcre2_set_compile_extra_options(context, PCRE2_EXTRA_MATCH_LINE);
    int status;
    size_t where;
    pcre2_code *code = pcre2_compile((PCRE2_SPTR)pattern->str, pattern->len,
                                     regex->options | options, &status, &where, context);
    pcre2_compile_context_free(context);
    if (!code)
        fail_pcre(error, EINVAL, "", status);
    return code;
}

/* What -w does not allow beside a match, or NULL without -w. */
static const char *word_class(EspfsQueryFlags flags)
{
    if (!(flags & ESPFS_QUERY_WORDS) || flags & ESPFS_QUERY_WHOLE_LINE)
        return NULL;
    return flags & ESPFS_QUERY_BYTES ? "\\w" : "[" ESPFS_CLASS_WORD "]";
}

static GString *copy_pattern(const GString *pattern, const char *word)
{
    static const char unicode_classes[] = "(*UCP)";
    if (!word)
        return g_string_new_len(pattern->str, (gssize)pattern->len);
    const size_t start =
        g_str_has_prefix(pattern->str, unicode_classes) ? sizeof unicode_classes - 1 : 0;
    GString *copy = g_string_new_len(pattern->str, (gssize)start);
    g_string_append_printf(copy, "(?<!%s)(?:", word);
    g_string_append_len(copy, pattern->str + start, (gssize)(pattern->len - start));
    g_string_append_printf(copy, "\\E)(?!%s)", word);
    return copy;
}

static bool holds(const GString *pattern, const char *text)
{
    return memmem(pattern->str, pattern->len, text, strlen(text)) != NULL;
}

/* PCRE2 10.42, for one, takes shortcuts that lose or invent matches around atomic and possessive
 * groups and lookaheads: (?>a+?)b is not found in "aab", nor (?=a)b?a in "a". */
static uint32_t wary_options(const GString *pattern)
{
    static const char *const signs[] = {"(?>", "(?=", ")*+", ")++", ")?+", "}+"};
    for (size_t i = 0; i < G_N_ELEMENTS(signs); i++)
        if (holds(pattern, signs[i]))
            return PCRE2_NO_START_OPTIMIZE | PCRE2_NO_AUTO_POSSESS;
    return 0;
}

/* Whether there may be a quantifier in braces, as opposed to the braces of \p{L} or \x{E9}. */
static bool has_counts(const GString *pattern)
{
    const bool quotes = holds(pattern, "\\Q") || holds(pattern, "\\c");
    for (size_t i = 0; i < pattern->len; i++) {
        const char *at = pattern->str + i;
        if (at[0] == '\\' && at[1] == 'x' && !quotes)
            i += at[2] == '{' ? 2 : 1;
        else if (at[0] == '\\' && at[1] == '\\')
            i++;
        else if (at[0] == '{' && !g_ascii_isalpha(at[1]))
            return true;
    }
    return false;
}

/* From 10.45 on, the JIT works out how matches can begin with a count that is left over from
 * another branch, so c?a.{2} is not found in "abc". A range of counts is a branch too. */
static bool misreads_prefix(const GString *pattern)
{
    char version[64] = "";
    pcre2_config(PCRE2_CONFIG_VERSION, version);
    return g_ascii_strtod(version, NULL) > 10.445 && has_counts(pattern) &&
           (holds(pattern, "?") || holds(pattern, "*") || holds(pattern, "|") ||
            holds(pattern, ","));
}

/* The JIT also takes a loop that has failed to fail from any earlier position, so (abc|a)x*b is not
 * found in "abc". Callbacks turn both shortcuts off, so the metered code is safe. */
static uint32_t quick_options(const GString *pattern)
{
    const bool loops = holds(pattern, "*") || holds(pattern, "+") || has_counts(pattern);
    return (loops && holds(pattern, "(") && holds(pattern, "|")) || misreads_prefix(pattern)
               ? PCRE2_NO_START_OPTIMIZE
               : 0;
}

static uint32_t compile_options(EspfsQueryFlags flags)
{
    uint32_t options = PCRE2_DOLLAR_ENDONLY;
    if (flags & ESPFS_QUERY_CASELESS)
        options |= PCRE2_CASELESS;
    /* A subject may end in a newline where its text does not. */
    if (flags & ESPFS_QUERY_MULTILINE)
        options |= PCRE2_MULTILINE | PCRE2_ALT_CIRCUMFLEX;
    /* Subjects are matched unchecked, so a pattern may neither change the mode nor split a
     * character. */
    if (flags & ESPFS_QUERY_BYTES)
        return options | PCRE2_NEVER_UTF | PCRE2_NEVER_UCP;
    return options | PCRE2_UTF | PCRE2_NEVER_BACKSLASH_C;
}

static bool has_back_references(const pcre2_code *code)
{
    uint32_t highest = 0;
    pcre2_pattern_info(code, PCRE2_INFO_BACKREFMAX, &highest);
    return highest > 0;
}

EspfsRegex *espfs_regex_new(const GString *pattern, const GString *longest, EspfsQueryFlags flags,
                            GError **error)
{
    g_autoptr(EspfsRegex) regex = g_new0(EspfsRegex, 1);
    regex->whole_line = flags & ESPFS_QUERY_WHOLE_LINE;
    regex->newline = flags & ESPFS_QUERY_MULTILINE && flags & ESPFS_QUERY_CRLF
                         ? PCRE2_NEWLINE_ANYCRLF
                         : PCRE2_NEWLINE_LF;
    const char *word = word_class(flags);
    regex->pattern = copy_pattern(pattern, word);
    regex->options = compile_options(flags) | (longest ? 0 : wary_options(pattern));
    const uint32_t quick = quick_options(pattern);
    /* By itself first, as the parentheses of -w would make "a)(b" an expression. */
    regex->quick = compile(regex, pattern, quick, error);
    if (regex->quick && word) {
        pcre2_code_free(regex->quick);
        regex->quick = compile(regex, regex->pattern, quick, error);
    }
    if (!regex->quick)
        return NULL;
    /* Where there is no JIT, pcre2_match() interprets. */
    pcre2_jit_compile(regex->quick, PCRE2_JIT_COMPLETE);

    if (longest && !has_back_references(regex->quick)) {
        g_autoptr(GString) copy = copy_pattern(longest, word);
        regex->longest = compile(regex, copy, PCRE2_NO_AUTO_POSSESS, error);
        if (!regex->longest)
            return NULL;
    }
    return g_steal_pointer(&regex);
}

void espfs_regex_free(EspfsRegex *regex)
{
    if (!regex)
        return;
    pcre2_code_free(regex->quick);
    pcre2_code_free(regex->longest);
    g_string_free(regex->pattern, TRUE);
    g_free(regex);
}

EspfsRegexRun *espfs_regex_run_new(const EspfsRegex *regex, const EspfsCancel *cancel)
{
    EspfsRegexRun *run = g_new0(EspfsRegexRun, 1);
    run->regex = regex;
    run->cancel = cancel;
    run->match = allocated(pcre2_match_data_create(1, NULL));
    run->quick_context = allocated(pcre2_match_context_create(NULL));
    pcre2_set_match_limit(run->quick_context, QUICK_MATCH_LIMIT);
    return run;
}

void espfs_regex_run_free(EspfsRegexRun *run)
{
    if (!run)
        return;
    pcre2_match_data_free(run->match);
    pcre2_match_context_free(run->quick_context);
    pcre2_match_context_free(run->metered_context);
    pcre2_code_free(run->metered);
    pcre2_jit_stack_free(run->stack);
    g_free(run->workspace);
    g_free(run);
}

/* Whether the pattern's first item, of `size` bytes, is a greedy loop over one character. */
static bool opens_with_loop(const GString *pattern, size_t size)
{
    const char *item = pattern->str;
    if (size < 2 || (item[size - 1] != '+' && item[size - 1] != '*') || holds(pattern, "(*"))
        return false;
    return (size == 2 && (item[0] == '.' || g_ascii_isalnum(item[0]))) ||
           (size == 3 && item[0] == '\\' && item[1] && strchr("dDsSwW", item[1])) ||
           (item[0] == '[' && item[size - 2] == ']');
}

/* Once \w+x has failed at the start of a word, it fails anywhere in it. The JIT knows that, but not
 * in a code with callbacks, and without it a long word would take quadratic time. */
static bool attempt_is_futile(EspfsRegexRun *run, const pcre2_callout_block *block)
{
    Meter *meter = &run->meter;
    if (meter->loop_size > 0 && block->pattern_position == meter->loop_size)
        meter->loop_reach = block->current_position;
    meter->loop_size = 0;
    if (block->pattern_position > 0 || block->current_position != block->start_match)
        return false;
    if (block->start_match < meter->loop_reach)
        return true;
    if (opens_with_loop(run->regex->pattern, block->next_item_length))
        meter->loop_size = block->next_item_length;
    return false;
}

static int meter_item(pcre2_callout_block *block, void *data)
{
    EspfsRegexRun *run = data;
    Meter *meter = &run->meter;
    meter->work += WORK_PER_ITEM + MAX(block->current_position, meter->position) -
                   MIN(block->current_position, meter->position);
    meter->position = block->current_position;
    if (meter->work >= meter->next_poll) {
        meter->next_poll = meter->work + WORK_PER_POLL;
        if (espfs_cancelled(run->cancel, NULL))
            return PCRE2_ERROR_CALLOUT;
    }
    if (block->start_match != meter->attempt) {
        meter->attempt = block->start_match;
        meter->work_before_attempt = meter->work;
    }
    if (meter->work > meter->subject_allowance ||
        meter->work - meter->work_before_attempt > meter->attempt_allowance)
        return PCRE2_ERROR_MATCHLIMIT;
    return attempt_is_futile(run, block);
}

static void prepare_metering(EspfsRegexRun *run)
{
    pcre2_match_context *context = allocated(pcre2_match_context_create(NULL));
    run->metered_context = context;
    run->stack = pcre2_jit_stack_create(1 << 16, MATCH_MEMORY, NULL);
    pcre2_jit_stack_assign(context, NULL, run->stack);
    pcre2_set_heap_limit(context, MATCH_MEMORY >> 10);
    pcre2_set_callout(context, meter_item, run);
    pcre2_set_match_limit(context, UINT32_MAX);

    run->metered = compile(run->regex, run->regex->pattern, PCRE2_AUTO_CALLOUT, NULL);
    if (!run->metered) {
        /* The callbacks take a pattern of many kilobytes past the size that a code can have. */
        run->metered = allocated(pcre2_code_copy(run->regex->quick));
        pcre2_set_match_limit(context, UNMETERED_MATCH_LIMIT);
    }
    pcre2_jit_compile(run->metered, PCRE2_JIT_COMPLETE | PCRE2_JIT_PARTIAL_HARD);
}

static uint32_t match_options(const EspfsSubject *subject)
{
    return PCRE2_NO_UTF_CHECK | (subject->starts_line ? 0 : PCRE2_NOTBOL) |
           (subject->continues   ? PCRE2_PARTIAL_HARD
            : subject->ends_line ? 0
                                 : PCRE2_NOTEOL);
}

static int match_metered(EspfsRegexRun *run, const EspfsSubject *subject, size_t from)
{
    if (!run->metered)
        prepare_metering(run);
    const uint64_t for_length = (uint64_t)WORK_PER_ATTEMPT_BYTE * (subject->size - from);
    run->meter = (Meter){
        .subject_allowance = (uint64_t)ATTEMPTS_WORTH_PER_SUBJECT * WORK_PER_ATTEMPT + for_length,
        .attempt_allowance = WORK_PER_ATTEMPT + for_length,
        .next_poll = WORK_PER_POLL,
        .position = from,
    };
    return pcre2_match(run->metered, subject->bytes, subject->size, from, match_options(subject),
                       run->match, run->metered_context);
}

static int match_longest(EspfsRegexRun *run, const EspfsSubject *subject, size_t from,
                         uint32_t options)
{
    if (!run->workspace)
        run->workspace = g_new(int, DFA_WORKSPACE);
    return pcre2_dfa_match(run->regex->longest, subject->bytes, subject->size, from,
                           match_options(subject) | options, run->match, NULL, run->workspace,
                           DFA_WORKSPACE);
}

static bool is_answer(int status)
{
    return status >= 0 || status == PCRE2_ERROR_NOMATCH || status == PCRE2_ERROR_PARTIAL;
}

static int match_first(EspfsRegexRun *run, const EspfsSubject *subject, size_t from)
{
    if (subject->size > QUICK_SUBJECT || subject->continues)
        return match_metered(run, subject, from);

    int status = pcre2_match(run->regex->quick, subject->bytes, subject->size, from,
                             match_options(subject), run->match, run->quick_context);
    if (is_answer(status))
        return status;
    if (espfs_cancelled(run->cancel, NULL))
        return PCRE2_ERROR_CALLOUT;
    /* A POSIX expression such as (a*)*b is expected to work, and the DFA does not backtrack. */
    if (run->regex->longest)
        status = match_longest(run, subject, from, 0);
    return is_answer(status) ? status : match_metered(run, subject, from);
}

EspfsMatchOutcome espfs_regex_run_find(EspfsRegexRun *run, const EspfsSubject *subject, size_t from,
                                       bool any_end, EspfsSpan *match, GError **error)
{
    int status = match_first(run, subject, from);
    if (status == PCRE2_ERROR_NOMATCH)
        return ESPFS_MATCH_NONE;
    const size_t *span = pcre2_get_ovector_pointer(run->match);
    if (status >= 0 && run->regex->longest && !any_end)
        status = match_longest(run, subject, span[0], PCRE2_ANCHORED);

    if (status >= 0) {
        /* \K in an assertion can put either end anywhere. */
        match->start = MAX(span[0], from);
        match->end = MAX(span[1], match->start);
        return ESPFS_MATCH_FOUND;
    }
    if (status == PCRE2_ERROR_PARTIAL) {
        match->start = pcre2_get_startchar(run->match);
        return ESPFS_MATCH_UNDECIDED;
    }
    if (status == PCRE2_ERROR_CALLOUT)
        espfs_fail(error, EINTR, "interrupted");
    else
        fail_pcre(error, E2BIG, "the expression is too costly on a line: ", status);
    return ESPFS_MATCH_FAILED;
}
