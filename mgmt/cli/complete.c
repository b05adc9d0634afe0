/* What the last of some words could be, for a shell. Where it prints nothing, the shell offers
 * files. */
#include "mgmt/attach/lun_file.h"
#include "mgmt/cli/cli.h"
#include "mgmt/commands/profile.h"
#include "mgmt/common/words.h"
#include "mgmt/crashtest/crashtest.h"
#include "mgmt/daemon/directory.h"

#include <string.h>
#include <unistd.h>

/* A suspended daemon must not hang the user's prompt. */
#define PATIENCE_SECONDS 2

struct completion {
    const char *directory;
    GPtrArray *before; /* the words, without -C */
    const char *partial;
    GString *out;
};

static const char *word_at(const struct completion *completion, guint index)
{
    return index < completion->before->len ? completion->before->pdata[index] : "";
}

/* The first `kept` bytes of the partial word stay as they are. */
static void offer(struct completion *completion, size_t kept, const char *word, const char *suffix)
{
    if (g_str_has_prefix(word, completion->partial + kept))
        g_string_append_printf(completion->out, "%.*s%s%s\n", (int)kept, completion->partial, word,
                               suffix);
}

static void offer_all(struct completion *completion, size_t kept, const char *const *words)
{
    for (; words && *words; words++)
        offer(completion, kept, *words, "");
}

static void offer_names(struct completion *completion, size_t kept, const struct kind *kind)
{
    if (!kind || !kind->subject || !directory_is_locked(completion->directory))
        return;
    const char *comma = strrchr(completion->partial + kept, ',');
    g_autofree char *mount_point = directory_mount_point(completion->directory);
    g_autofree char *path = g_build_filename(mount_point, "ctl", kind->directory, NULL);
    g_autoptr(GDir) listing = g_dir_open(path, 0, NULL);
    for (const char *name; listing && (name = g_dir_read_name(listing));)
        offer(completion, comma ? (size_t)(comma + 1 - completion->partial) : kept, name, "");
}

/* Any of twelve names is a controller's, but only those that the array has are of use. */
static void offer_choices(struct completion *completion, size_t kept, const char *const *choices)
{
    if (choices == controller_names)
        offer_names(completion, kept, &sp_kind);
    else
        offer_all(completion, kept, choices);
}

static void offer_kinds(struct completion *completion)
{
    for (const struct kind *const *kind = all_kinds; *kind; kind++)
        offer(completion, 0, (*kind)->name, "");
}

static void offer_subcommands(struct completion *completion)
{
    for (const struct subcommand *subcommand = subcommands; subcommand->name; subcommand++)
        offer(completion, 0, subcommand->name, "");
    offer_kinds(completion);
}

/* What a parameter's values name, if they name something that exists. */
static const struct kind *kind_named_by(const struct parameter *parameter)
{
    if (parameter->type == VALUE_SLOT || parameter->type == VALUE_SLOTS)
        return &drive_kind;
    if (parameter->type == VALUE_NAMES ||
        (parameter->type == VALUE_NAME && word_is(parameter->key, "from")))
        return &lun_kind;
    return parameter->type == VALUE_NAME ? table_kind(parameter->key, NULL, NULL) : NULL;
}

static bool is_given(const struct completion *completion, const char *key)
{
    for (guint i = 2; i < completion->before->len; i++) {
        const char *word = word_at(completion, i);
        if (g_str_has_prefix(word, key) && word[strlen(key)] == '=')
            return true;
    }
    return false;
}

/* Offers the key, or once that is whole, returns the length of it and its `=`. */
static size_t offer_key(struct completion *completion, const char *key)
{
    const size_t length = strlen(key);
    if (g_str_has_prefix(completion->partial, key) && completion->partial[length] == '=')
        return length + 1;
    if (!is_given(completion, key))
        offer(completion, 0, key, "=");
    return 0;
}

static void offer_arguments(struct completion *completion, const struct kind *kind,
                            const struct verb *verb)
{
    const guint place = completion->before->len - 2;
    if (verb->subject && place == 0) {
        if (verb->subject->choices)
            offer_choices(completion, 0, verb->subject->choices);
        else if (!word_is(verb->name, "create") && !word_is(verb->name, "add"))
            offer_names(completion, 0, kind);
        return;
    }
    if (verb->parameters[0].positional && place == (verb->subject ? 1 : 0)) {
        offer_all(completion, 0, verb->parameters[0].choices);
        offer_names(completion, 0, kind_named_by(&verb->parameters[0]));
        if (!verb->parameters[0].or_next)
            return;
    }
    for (const struct parameter *parameter = verb->parameters; parameter->key; parameter++) {
        const size_t kept = parameter->positional ? 0 : offer_key(completion, parameter->key);
        if (kept > 0) {
            offer_choices(completion, kept, parameter->choices);
            offer_names(completion, kept, kind_named_by(parameter));
            if (parameter->type == VALUE_SPACE)
                offer(completion, kept, "max", "");
        }
    }
    if (verb->flag)
        offer(completion, 0, verb->flag, "");
    if (verb->takes_json)
        offer(completion, 0, "--json", "");
}

static void offer_for_kind(struct completion *completion, const struct kind *kind)
{
    g_autoptr(GArray) verbs = table_verbs(kind);
    for (guint i = 0; i < verbs->len; i++) {
        const struct verb *verb = &g_array_index(verbs, struct verb, i);
        if (completion->before->len == 1)
            offer(completion, 0, verb->name, "");
        else if (word_is(word_at(completion, 1), verb->name))
            offer_arguments(completion, kind, verb);
    }
}

static void offer_for_wait(struct completion *completion)
{
    const struct kind *kind = table_kind(word_at(completion, 1), NULL, NULL);
    if (completion->before->len == 1) {
        offer(completion, 0, "idle", "");
        offer_kinds(completion);
    } else if (kind && kind->subject && completion->before->len == 2) {
        offer_names(completion, 0, kind);
    } else {
        for (const struct attribute *next = kind ? kind->attributes : NULL; next && next->name;
             next++) {
            g_autofree char *unequal = g_strconcat(next->name, "!=", NULL);
            const size_t kept = g_str_has_prefix(completion->partial, unequal)
                                    ? strlen(unequal)
                                    : offer_key(completion, next->name);
            offer_choices(completion, kept, kept > 0 ? next->choices : NULL);
        }
        (void)offer_key(completion, "timeout");
    }
}

static void offer_for_subcommand(struct completion *completion, const struct subcommand *subcommand)
{
    const char *last = word_at(completion, completion->before->len - 1);
    if (completion->partial[0] == '-') {
        g_auto(GStrv) words = g_strsplit_set(subcommand->synopsis, " []", -1);
        for (char **word = words; *word; word++) {
            if (g_str_has_prefix(*word, "--") && (*word)[2] != '\0')
                offer(completion, 0, *word, "");
        }
    } else if (g_str_equal(last, "--profile")) {
        for (const struct builtin_profile *profile = builtin_profiles; profile->name; profile++)
            offer(completion, 0, profile->name, "");
    } else if (g_str_equal(last, "--engine")) {
        offer_all(completion, 0, table_attribute(&array_kind, "engine", NULL)->choices);
    } else if (g_str_equal(last, "--model") || g_str_equal(last, "--on")) {
        offer_all(completion, 0, g_str_equal(last, "--on") ? kernel_filesystems : fs_model_names);
    } else if (g_str_equal(last, "--mkfs")) {
        offer_all(completion, 0, mkfs_types);
    } else if (completion->before->len == 1 &&
               (subcommand->run == cli_mount || subcommand->run == cli_unmount ||
                subcommand->run == cli_attach || subcommand->run == cli_detach)) {
        offer_names(completion, 0, &lun_kind);
    } else if (subcommand->run == cli_wait) {
        offer_for_wait(completion);
    } else if (subcommand->run == cli_explore && completion->before->len == 1) {
        offer_names(completion, 0, &lun_kind);
        offer_names(completion, 0, &fs_kind);
    } else if (subcommand->run == cli_help && completion->before->len == 1) {
        offer_subcommands(completion);
        offer_all(completion, 0, help_pages);
    } else if (subcommand->run == cli_help && completion->before->len == 2 &&
               table_kind(last, NULL, NULL)) {
        g_ptr_array_remove_index(completion->before, 0);
        offer_for_kind(completion, table_kind(last, NULL, NULL));
    }
}

static void complete(struct completion *completion)
{
    const struct kind *kind = table_kind(word_at(completion, 0), NULL, NULL);
    if (completion->before->len == 0) {
        offer_subcommands(completion);
        offer(completion, 0, "--version", "");
    } else if (kind) {
        offer_for_kind(completion, kind);
    }
    for (const struct subcommand *subcommand = subcommands; subcommand->name; subcommand++) {
        if (word_is(word_at(completion, 0), subcommand->name))
            offer_for_subcommand(completion, subcommand);
    }
}

int cli_complete(struct invocation *invocation)
{
    char **word = invocation->command;
    if (!word || !*word) {
        print_message("complete needs words after --, as in: lunbox complete -- drive p");
        return EXIT_USAGE;
    }
    g_autoptr(GPtrArray) before = g_ptr_array_new();
    const char *named = NULL;
    for (; word[1]; word++) {
        if (g_str_equal(*word, "--") || (g_str_equal(*word, "-C") && !word[2]))
            return EXIT_DONE;
        if (g_str_has_prefix(*word, "-C"))
            named = (*word)[2] ? *word + 2 : *++word;
        else
            g_ptr_array_add(before, *word);
    }
    (void)alarm(PATIENCE_SECONDS);
    g_autofree char *home = named && g_str_has_prefix(named, "~/")
                                ? g_build_filename(g_get_home_dir(), named + 2, NULL)
                                : NULL;
    g_autofree char *directory = cli_directory(invocation, home ? home : named);
    g_autoptr(GString) out = g_string_new(NULL);
    complete(&(struct completion){directory, before, *word, out});
    (void)alarm(0);
    return cli_print(out->str);
}
