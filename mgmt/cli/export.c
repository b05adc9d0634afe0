#include "mgmt/cli/cli.h"
#include "mgmt/client/client.h"

int cli_export(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    gboolean json = FALSE;
    const GOptionEntry options[] = {{.long_name = "json", .arg_data = &json}, {0}};
    if (!cli_options(invocation, options, 1, &error))
        return cli_fail(EXIT_USAGE, error);
    g_autofree char *directory = cli_directory(invocation, invocation->words[1]);
    g_autoptr(GString) reply = g_string_new(NULL);
    return client_command(directory, json ? "array export --json\n" : "array export\n", reply,
                          &error)
               ? cli_print(reply->str)
               : cli_fail(EXIT_REFUSED, error);
}
