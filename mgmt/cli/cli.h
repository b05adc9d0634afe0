/* The command line. */
#pragma once

#include "mgmt/commands/table.h"
#include "mgmt/common/messages.h"
#include "mgmt/daemon/mount_ops.h"

int cli_main(int argc, char **argv, const struct mount_ops *mount_ops);

/* The rest is for this folder. */
struct invocation {
    char **words;          /* from the subcommand's name on, without -C; up to any "--" */
    char **command;        /* what follows "--", or NULL */
    const char *directory; /* from -C, or NULL */
    const struct mount_ops *mount_ops;
};

struct subcommand {
    const char *name;
    const char *synopsis;
    const char *help;
    int (*run)(struct invocation *invocation);
    bool takes_command;
};

extern const struct subcommand subcommands[]; /* ends with an unnamed one */
extern const char *const help_pages[];        /* the topics that are neither those nor kinds */

int cli_up(struct invocation *invocation);
int cli_down(struct invocation *invocation);
int cli_list(struct invocation *invocation);
int cli_export(struct invocation *invocation);
int cli_destroy(struct invocation *invocation);
int cli_attach(struct invocation *invocation);
int cli_detach(struct invocation *invocation);
int cli_mount(struct invocation *invocation);
int cli_unmount(struct invocation *invocation);
int cli_status(struct invocation *invocation);
int cli_wait(struct invocation *invocation);
int cli_run(struct invocation *invocation);
int cli_explore(struct invocation *invocation);
int cli_crashtest(struct invocation *invocation);
int cli_chaos(struct invocation *invocation);
int cli_events(struct invocation *invocation);
int cli_iostat(struct invocation *invocation);
int cli_top(struct invocation *invocation);
int cli_ui(struct invocation *invocation);
int cli_doctor(struct invocation *invocation);
int cli_complete(struct invocation *invocation);
int cli_help(struct invocation *invocation);
int cli_send(struct invocation *invocation);

/* Takes the options out of the words, and leaves at most `most_arguments` after the name. */
bool cli_options(struct invocation *invocation, const GOptionEntry *options, guint most_arguments,
                 GError **error);

/* Both leave their result as it is if `text` is NULL. */
bool cli_choice(const char *option, const char *text, const char *const *choices, uint64_t *index,
                GError **error);
bool cli_number(const char *option, const char *text, enum value_type type, struct range allowed,
                uint64_t *number, GError **error);

#define TEXT_OPTION(name, text)                                                                    \
    {                                                                                              \
        .long_name = (name), .arg = G_OPTION_ARG_FILENAME, .arg_data = (text)                      \
    }

/* Sets what --jobs and --timeout say, unless they are NULL. */
struct check;
bool cli_check_options(const char *jobs, const char *timeout, struct check *check, GError **error);

struct stop_order {
    bool force;
    bool quiet; /* about one that is not running */
};

/* What `lunbox down` does. */
struct owned_array;
bool cli_stop(const struct owned_array *array, struct stop_order order, GError **error);

/* The default one if `name` is NULL. If it fails, it has printed every mistake. */
struct profile *cli_profile(const char *name);

/* Asked a few times a second during a wait. It ends that by failing. */
struct patience {
    bool (*lasts)(void *context, GError **error);
    void *context;
};

/* As `lunbox wait` with those words, but with no limit for a daemon that answers nothing. */
bool cli_wait_for(const char *directory, char **words, struct patience patience, GError **error);

/* The array's directory, resolved: `argument` if not NULL, then -C, $LUNBOX_DIR, the current one.
 */
char *cli_directory(const struct invocation *invocation, const char *argument);

int cli_fail(enum exit_status status, const GError *error);

/* To standard output. */
int cli_print(const char *text);

#define COLOUR_GREEN "\033[32m"
#define COLOUR_YELLOW "\033[33m"
#define COLOUR_RED "\033[31m"
#define COLOUR_END "\033[0m"

/* On standard output. */
bool cli_uses_colour(void);
