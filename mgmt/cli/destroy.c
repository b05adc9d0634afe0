#include "mgmt/attach/owner.h"
#include "mgmt/cli/cli.h"
#include "mgmt/common/attachments.h"
#include "mgmt/common/words.h"
#include "mgmt/daemon/directory.h"
#include "mgmt/daemon/own_files.h"

#include <stdio.h>
#include <unistd.h>

#define MOST_NAMED 10U

static bool check_array(const struct owned_array *array, const void *context, GString *answer,
                        GError **error)
{
    (void)context;
    (void)answer;
    return own_files_exist(array->directory) ||
           FAIL(error, ENOENT, "there is no array in %s, so nothing is deleted", array->directory);
}

static bool confirm(const char *directory, GError **error)
{
    g_autofree char *printable = text_printable(directory);
    char answer[16] = "";
    if (!isatty(STDIN_FILENO) || !isatty(STDERR_FILENO))
        return FAIL(error, EPERM,
                    "this would delete the array in %s with all its data; with no terminal to ask "
                    "on, that needs --force",
                    directory);
    (void)fprintf(stderr, "Delete the array in %s with all its data? [y/N] ", printable);
    const char *word = fgets(answer, sizeof answer, stdin) ? g_strstrip(answer) : "";
    return word_is(word, "y") || word_is(word, "yes") ||
           FAIL(error, ECANCELED, "nothing is deleted");
}

/* The lock keeps the array from being started meanwhile. */
static bool delete_files(const struct owned_array *array, const void *context, GString *answer,
                         GError **error)
{
    (void)context;
    (void)answer;
    g_autoptr(GPtrArray) kept = g_ptr_array_new_with_free_func(g_free);
    const int lock = directory_lock(array->directory, error);
    if (lock < 0)
        return false;
    const bool done = own_files_delete(array->directory, kept, error);
    for (guint i = 0; i < MIN(kept->len, MOST_NAMED); i++)
        print_message("%s/%s is not the array's, and stays", array->directory,
                      (const char *)kept->pdata[i]);
    if (kept->len > MOST_NAMED)
        print_message("so do %u more", kept->len - MOST_NAMED);
    if (done && kept->len == 0 && rmdir(array->directory) < 0)
        print_message("the empty directory %s stays: %s", array->directory, g_strerror(errno));
    (void)close(lock);
    return done;
}

/* Once the array has gone, no command could say whose those were. */
static bool has_no_attachments(const struct owned_array *array, GError **error)
{
    g_autoptr(GPtrArray) left = attachments_list_left(array->directory, array->mount_point, false);
    return left->len == 0 || FAIL(error, EBUSY, "the array is stopped, but not deleted: %s",
                                  (const char *)left->pdata[0]);
}

int cli_destroy(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    g_auto(owned_array) array = {0};
    gboolean force = FALSE;
    const GOptionEntry options[] = {{.long_name = "force", .arg_data = &force}, {0}};
    if (!cli_options(invocation, options, 1, &error))
        return cli_fail(EXIT_USAGE, error);
    if (!invocation->words[1]) {
        print_message("destroy needs the array's directory, as in: lunbox destroy DIR");
        return EXIT_USAGE;
    }
    const bool done =
        owned_array_find(&array, cli_directory(invocation, invocation->words[1]), &error) &&
        as_owner(&array, check_array, NULL, NULL, &error) &&
        (force || confirm(array.directory, &error)) &&
        cli_stop(&array, (struct stop_order){.force = force, .quiet = true}, &error) &&
        has_no_attachments(&array, &error) && as_owner(&array, delete_files, NULL, NULL, &error);
    return done ? EXIT_DONE : cli_fail(EXIT_REFUSED, error);
}
