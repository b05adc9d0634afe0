#include "lun/lun.h"

#include "base/text.h"

#include <errno.h>

struct lun {
    uint64_t id;
    _Atomic(const char *) name;
    GSList *all_names; /* an alert may be on its way with any that it has had */
    struct lun_owner owner;
    struct faults *faults;
    struct recorder *recorder;
    struct frontend *frontend;
    _Atomic(struct io_queues *) queues;
    GPtrArray *all_queues; /* a request may be on its way to any that it has had */
    struct traffic traffic[TRAFFIC_OP_COUNT];
    _Atomic uint64_t failovers;
};

static void announce_shortage(void *context)
{
    const struct lun *lun = context;
    events_announce(lun->owner.events, EVENT_ALERT, ALERT_LUN_HOST_FULL, lun->name, NO_ROOM_TEXT);
}

struct lun *lun_new(const struct lun_spec *spec, const struct lun_owner *owner)
{
    struct lun *lun = g_new0(struct lun, 1);
    lun->id = spec->id;
    lun_set_name(lun, spec->name);
    lun->owner = *owner;
    lun->faults = faults_new();
    lun->recorder = recorder_new(owner->host, (struct recorder_owner){announce_shortage, lun});
    lun->frontend = frontend_new(spec->backend, spec->size_bytes, spec->owner, lun->recorder);
    lun->all_queues = g_ptr_array_new_with_free_func(io_queues_unref);
    return lun;
}

void lun_free(struct lun *lun)
{
    g_ptr_array_unref(lun->all_queues);
    frontend_free(lun->frontend);
    recorder_free(lun->recorder);
    faults_free(lun->faults);
    g_slist_free_full(lun->all_names, g_free);
    g_free(lun);
}

void lun_set_name(struct lun *lun, const char *name)
{
    lun->all_names = g_slist_prepend(lun->all_names, g_strdup(name));
    lun->name = lun->all_names->data;
}

void lun_use_queues(struct lun *lun, struct io_queues *queues)
{
    if (!g_ptr_array_find(lun->all_queues, queues, NULL))
        g_ptr_array_add(lun->all_queues, io_queues_ref(queues));
    lun->queues = queues;
}

struct faults *lun_faults(const struct lun *lun)
{
    return lun->faults;
}

struct recorder *lun_recorder(const struct lun *lun)
{
    return lun->recorder;
}

struct frontend *lun_frontend(const struct lun *lun)
{
    return lun->frontend;
}

static void announce_lost_record(void *context, const char *reason)
{
    const struct lun *lun = context;
    lun->owner.test_state_changed(lun->owner.context);
    events_announce(lun->owner.events, EVENT_ALERT, ALERT_LUN_RECORD_LOST, lun->name,
                    "has lost its record: %s", reason);
}

struct record_listener lun_record_listener(struct lun *lun)
{
    return (struct record_listener){announce_lost_record, lun};
}

struct traffic_total lun_traffic(const struct lun *lun, enum traffic_op op)
{
    return traffic_total(&lun->traffic[op]);
}

uint64_t lun_failovers(const struct lun *lun)
{
    return lun->failovers;
}

struct open_lun lun_open(struct lun *lun, enum controller path)
{
    return (struct open_lun){
        .id = lun->id,
        .path = path,
        .device = frontend_device(lun->frontend, path, WRITE_MODE_PLAIN),
        .sync_device = frontend_device(lun->frontend, path, WRITE_MODE_SYNC),
        .faults = lun->faults,
        .lun = lun,
    };
}

struct workers *lun_readers(const struct open_lun *opened)
{
    return io_queues_readers(opened->lun->queues);
}

struct workers *lun_writers(const struct open_lun *opened)
{
    return io_queues_writers(opened->lun->queues);
}

struct host_request host_request_begin(const struct open_lun *opened, enum traffic_op op)
{
    return (struct host_request){opened->state ? NULL : opened->lun, op,
                                 recorder_era(opened->lun->recorder), traffic_now_ns()};
}

int host_request_check(const struct host_request *request)
{
    return request->lun && recorder_era(request->lun->recorder) != request->era ? -EIO : 0;
}

int host_request_end(const struct host_request *request, uint64_t bytes, int result)
{
    result = result < 0 ? result : host_request_check(request);
    if (request->lun)
        traffic_count(&request->lun->traffic[request->op], request->started_ns, bytes, result < 0);
    return result;
}

void lun_admit(const struct open_lun *opened, struct lun_waiter *waiter)
{
    lun_waiter_init(waiter, opened->faults);
    waiter->frontend = opened->lun->frontend;
    waiter->path = opened->path;
    waiter->io.device = waiter->io.synchronous ? opened->sync_device : opened->device;
    delay_queue_admit(opened->lun->owner.delay_queue, &waiter->waiter);
}

void lun_interrupt(const struct open_lun *opened, struct lun_waiter *waiter)
{
    delay_queue_interrupt(opened->lun->owner.delay_queue, &waiter->waiter);
}

void lun_finish(const struct open_lun *opened, struct lun_waiter *waiter)
{
    lun_io_forget_faults(&waiter->io);
    if (waiter->has_failed_over)
        opened->lun->failovers++;
    if (waiter->io.healed_media)
        opened->lun->owner.test_state_changed(opened->lun->owner.context);
}
