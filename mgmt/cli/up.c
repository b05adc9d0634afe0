#include "mgmt/cli/cli.h"
#include "mgmt/common/mounts.h"
#include "mgmt/daemon/daemon.h"
#include "mgmt/daemon/directory.h"

struct profile *cli_profile(const char *name)
{
    g_autoptr(GError) error = NULL;
    struct profile *profile = profile_load(name ? name : "default", &error);
    g_auto(GStrv) mistakes = g_strsplit(profile ? "" : error->message, "\n", -1);
    for (char **mistake = mistakes; *mistake; mistake++)
        print_message("%s", *mistake);
    return profile;
}

int cli_up(struct invocation *invocation)
{
    g_autofree char *profile_name = NULL;
    g_autofree char *mount_argument = NULL;
    g_autofree char *engine = NULL;
    gboolean foreground = FALSE;
    gboolean allow_other = FALSE;
    gboolean skip_sync = FALSE;
    gboolean direct_io = FALSE;
    const GOptionEntry entries[] = {
        {.long_name = "profile", .arg = G_OPTION_ARG_FILENAME, .arg_data = &profile_name},
        {.long_name = "mount", .arg = G_OPTION_ARG_FILENAME, .arg_data = &mount_argument},
        {.long_name = "engine", .arg = G_OPTION_ARG_FILENAME, .arg_data = &engine},
        {.long_name = "foreground", .arg_data = &foreground},
        {.long_name = "allow-other", .arg_data = &allow_other},
        {.long_name = "no-host-sync", .arg_data = &skip_sync},
        {.long_name = "direct-io", .arg_data = &direct_io},
        {0},
    };
    g_autoptr(GError) error = NULL;
    struct daemon_options options = {.mount_ops = invocation->mount_ops};
    if (!cli_options(invocation, entries, 1, &error) ||
        !daemon_parse_engine(engine, &options.engine, &error))
        return cli_fail(EXIT_USAGE, error);

    g_autoptr(profile_ptr) profile = cli_profile(profile_name);
    if (!profile)
        return EXIT_REFUSED;
    g_autofree char *directory = cli_directory(invocation, invocation->words[1]);
    g_autofree char *mount_point = mount_argument ? path_resolve(mount_argument) : NULL;
    if (profile_name && directory_content(directory, NULL) == DIRECTORY_ARRAY)
        print_message("%s holds an array already, so the profile is not applied", directory);

    options.directory = directory;
    options.mount_point = mount_point;
    options.profile = profile;
    options.allow_other = allow_other;
    options.skip_sync = skip_sync;
    options.direct_io = direct_io;
    bool is_child;
    return foreground ? daemon_run(&options) : daemon_spawn(&options, &is_child);
}
