/* Runs a target on each file of a directory, with any compiler. It speaks TAP. */
#include "fuzz/fuzz.h"

#include <glib.h>
#include <stdio.h>

int main(int argc, char **argv)
{
    g_autoptr(GDir) corpus = argc == 2 ? g_dir_open(argv[1], 0, NULL) : NULL;
    uint32_t count = 0;
    for (const char *name; corpus && (name = g_dir_read_name(corpus));) {
        g_autofree char *path = g_build_filename(argv[1], name, NULL);
        g_autofree char *bytes = NULL;
        gsize size;
        printf("# %s\n", name);
        if (fflush(stdout) == EOF || !g_file_get_contents(path, &bytes, &size, NULL))
            return 1;
        (void)LLVMFuzzerTestOneInput((const uint8_t *)bytes, size);
        printf("ok %u - %s\n", ++count, name);
    }
    printf("1..%u\n", count);
    return count == 0;
}
