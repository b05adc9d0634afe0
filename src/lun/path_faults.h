/* Faults on single paths of a LUN, and the way round them that a host's multipath layer takes. */
#pragma once

#include "lun/injection.h"

/*
 * Chooses the request's device. Gives it an error or a stall if no path that it may take works, and
 * a delay if the one that it takes is slow.
 */
void meet_path_faults(struct lun_waiter *waiter, struct fault_request request, bool may_wait);
