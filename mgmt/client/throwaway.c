#include "mgmt/client/throwaway.h"

#include "base/error.h"
#include "mgmt/common/mounts.h"
#include "mgmt/daemon/directory.h"

#include <stdint.h>
#include <sys/wait.h>
#include <unistd.h>

#define STOP_PATIENCE_US (INT64_C(10) * G_USEC_PER_SEC)

bool throwaway_stop(const char *directory, GError **error)
{
    static const int signals[] = {SIGTERM, SIGKILL};
    g_autofree char *mount_point = directory_mount_point(directory);
    const pid_t pid = directory_pid(directory);
    for (size_t i = 0; i < G_N_ELEMENTS(signals) && pid != 0 && directory_is_locked(directory);
         i++) {
        if (kill(pid, signals[i]) == 0 && kill(pid, SIGCONT) == 0 &&
            directory_wait_unlocked(directory, STOP_PATIENCE_US))
            (void)waitpid(pid, NULL, 0);
    }
    return mount_clear_stale(mount_point, error);
}

bool throwaway_remove(const char *directory, GError **error)
{
    return throwaway_stop(directory, error) && directory_empty_out(directory, error) &&
           (rmdir(directory) == 0 || errno == ENOENT ||
            FAIL_HOST(error, -errno, "cannot remove %s", directory));
}
