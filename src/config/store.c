#include "config/store.h"

#include "base/checksum.h"
#include "base/error.h"
#include "base/lock.h"
#include "config/system_copy.h"

struct config_store {
    struct host *host;
    struct events *events;
    struct store_listener listener;
    struct array_start start;

    /*
     * One change of the configuration at a time, across its I/O. Guards the copies and the witness.
     */
    struct mutex commit_mutex;
    GArray *copies;
    struct config_encoder *encoder;
    struct witness witness; /* as it is to be saved. Its starts end with this one, and are fixed. */
    bool witness_unsaved;
    uint64_t attempted;
    bool defers;
    atomic_bool in_doubt;
    atomic_bool start_unrecorded; /* in the witness and on the drives alike */
    atomic_bool announced_doubt;

    /* Guards the configuration in force and the groups' generations. */
    struct mutex current_mutex;
    struct config *current;
    GHashTable *generations; /* struct noted_generation by group id */
};

struct noted_generation {
    uint64_t group_id;
    uint64_t generation;
};

static void copy_clear(gpointer copy)
{
    drive_unref(((struct system_copy *)copy)->drive);
}

struct config_store *config_store_new(struct host *host, struct events *events,
                                      struct store_listener listener)
{
    struct config_store *store = g_new0(struct config_store, 1);
    store->host = host;
    store->events = events;
    store->listener = listener;
    store->generations = g_hash_table_new_full(g_int64_hash, g_int64_equal, NULL, g_free);
    store->witness.starts = starts_new();
    mutex_init(&store->commit_mutex, RANK_CONFIG_COMMIT);
    mutex_init(&store->current_mutex, RANK_CONFIG);
    store->copies = g_array_new(FALSE, FALSE, sizeof(struct system_copy));
    g_array_set_clear_func(store->copies, copy_clear);
    store->encoder = config_encoder_new();
    return store;
}

void config_store_free(struct config_store *store)
{
    g_array_unref(store->copies);
    config_encoder_free(store->encoder);
    g_hash_table_unref(store->generations);
    g_array_unref(store->witness.starts);
    g_clear_pointer(&store->current, config_unref);
    g_free(store);
}

struct config *config_current(struct config_store *store)
{
    LOCK_SCOPE(&store->current_mutex);
    return config_ref(store->current);
}

uint64_t config_revision(struct config_store *store)
{
    LOCK_SCOPE(&store->current_mutex);
    return store->current->revision;
}

static void put_in_force(struct config_store *store, struct config *config)
{
    LOCK_SCOPE(&store->current_mutex);
    g_clear_pointer(&store->current, config_unref);
    store->current = config;
}

/* The members are a second witness, so an array on a full host disk carries on, and tries again. */
static void save_witness(struct config_store *store)
{
    if (store->witness_unsaved && witness_save(&store->witness, store->host)) {
        store->witness_unsaved = false;
        store->start_unrecorded = false;
    }
}

/* Only once every drive in reach has had its chance to get that configuration. */
static void vouch_for(struct config_store *store, const struct config *config, uint32_t holders)
{
    struct witness *witness = &store->witness;
    const uint64_t everywhere = holders >= SYSTEM_DRIVES ? config->generation : witness->everywhere;
    if (store->in_doubt)
        return;
    store->witness_unsaved |= witness->start != store->start.number ||
                              witness->floor != config->revision ||
                              witness->everywhere != everywhere;
    witness->start = store->start.number;
    witness->floor = config->revision;
    witness->everywhere = everywhere;
    save_witness(store);
}

struct config_search *config_store_begin_search(struct config_store *store, GError **error)
{
    return witness_load(&store->witness, store->host, error)
               ? config_search_new(store->host, &store->witness)
               : NULL;
}

/* A commit that a crash left on a drive which is now away never shares its generation with ours. */
static void begin_start(struct config_store *store, uint32_t number)
{
    GArray *starts = g_array_copy(store->current->starts);
    for (guint i = 0; i < store->witness.starts->len; i++)
        (void)starts_add(starts, *start_at(store->witness.starts, i));
    store->start = (struct array_start){number, random_id()};
    (void)starts_add(starts, (struct past_start){store->start, false});
    g_array_unref(store->witness.starts);
    store->witness.starts = starts;
    store->witness.reserved = number;
    store->attempted = first_generation_of(number);
    store->witness_unsaved = true;
    store->start_unrecorded = true;
}

bool config_store_choose(struct config_store *store, const struct config_search *search,
                         GError **error)
{
    bool in_doubt = false;
    struct config *config = config_search_choose(search, &in_doubt, error);
    if (!config)
        return false;
    put_in_force(store, config);
    store->in_doubt = in_doubt;
    const struct witness *witness = &store->witness;
    uint32_t last = MAX(MAX(witness->start, witness->reserved), config_author(config).number);
    if (witness->starts->len > 0)
        last = MAX(last, start_at(witness->starts, witness->starts->len - 1)->start.number);
    if (last == UINT32_MAX)
        return FAIL(error, EOVERFLOW, "the array in %s has been started too many times",
                    store->host->directory);
    begin_start(store, last + 1);
    return true;
}

void config_store_start_new(struct config_store *store, uint64_t array_id)
{
    put_in_force(store, config_new(array_id));
    begin_start(store, 0);
}

/* The witness comes first, so that a start which it lacks is known to be another copy's. */
void config_store_record_start(struct config_store *store)
{
    LOCK_SCOPE(&store->commit_mutex);
    save_witness(store);
    start_at(store->witness.starts, store->witness.starts->len - 1)->witnessed =
        !store->start_unrecorded;
}

struct array_start config_store_start(const struct config_store *store)
{
    return store->start;
}

bool config_store_knows_start(const struct config_store *store, struct array_start start)
{
    return starts_know(store->witness.starts, start);
}

void config_store_offer(struct config_store *store, struct drive *drive)
{
    LOCK_SCOPE(&store->commit_mutex);
    for (guint i = store->copies->len; i-- > 0;) {
        if (!drive_is_online(g_array_index(store->copies, struct system_copy, i).drive))
            g_array_remove_index(store->copies, i);
    }
    const struct system_copy copy = {.drive = drive_ref(drive)};
    g_array_append_val(store->copies, copy);
}

static bool is_in_reach(const struct system_copy *copy, const struct config *config)
{
    return drive_is_online(copy->drive) &&
           config_is_system_drive(config, drive_label(copy->drive)->serial);
}

static bool fail_read_only(GError **error)
{
    return FAIL(error, EROFS,
                "no system drive is in reach, so the configuration cannot be changed; "
                "insert, heal or replace one, or restore power");
}

static struct system_copy *copy_at(const struct config_store *store, guint index)
{
    return &g_array_index(store->copies, struct system_copy, index);
}

static bool any_is_in_reach(const struct config_store *store, GError **error)
{
    for (guint i = 0; i < store->copies->len; i++) {
        if (is_in_reach(copy_at(store, i), store->current))
            return true;
    }
    return fail_read_only(error);
}

static void announce(const struct config_store *store, const struct system_copy *copy,
                     enum severity severity, const char *what)
{
    store->listener.announce(store->listener.context, drive_label(copy->drive)->serial, severity,
                             what);
}

static int examine(const struct config_store *store, struct system_copy *copy)
{
    const int result = system_copy_examine(copy, store->current, store->witness.starts);
    if (result < 0 || copy->drops_writes)
        return result;
    if (copy->finding == COPY_OLDER)
        announce(store, copy, EVENT_INFO,
                 "has a configuration that is out of date, and gets the array's");
    else if (copy->finding == COPY_FORKED)
        announce(store, copy, EVENT_ALERT,
                 "has the configuration of another copy of this array, and gets this one's");
    return 0;
}

static int write_copy(const struct config_store *store, struct system_copy *copy,
                      const struct encoded_config *encoded, bool has_peer)
{
    const bool dropped_before = copy->drops_writes;
    const int result = system_copy_write(copy, encoded, has_peer);
    /* Once, since an error calls for a reconcile, and that tries again. */
    if (copy->drops_writes && !dropped_before) {
        announce(store, copy, EVENT_ALERT, "has dropped a write of the configuration");
        drive_count_errors(copy->drive, 1);
    }
    return result;
}

/*
 * Keeps a commit that no drive has stored from being read at the next start, both by destroying it
 * and by naming it in the witness. False if the host allows neither.
 */
static bool revoke_commit(struct config_store *store, const struct encoded_config *encoded)
{
    bool stranded = false;
    bool destroyed = true;
    for (guint i = 0; i < store->copies->len; i++) {
        struct system_copy *copy = copy_at(store, i);
        stranded |= copy->stranded;
        destroyed &= !copy->stranded || system_copy_take_back(copy, encoded);
    }
    if (!stranded)
        return true;
    struct range *refused = &store->witness.refused;
    if (refused->start <= store->current->generation)
        refused->start = encoded->generation;
    refused->end = encoded->generation + 1;
    store->in_doubt = true;
    store->witness_unsaved = true;
    save_witness(store);
    return destroyed || !store->witness_unsaved;
}

static bool has_peer(const struct config_store *store, const struct system_copy *copy,
                     const struct config *config)
{
    for (guint i = 0; i < store->copies->len; i++) {
        const struct system_copy *other = copy_at(store, i);
        if (other != copy && other->current && is_in_reach(other, config))
            return true;
    }
    return false;
}

/* Returns how many drives have it afterwards; or if none does, why. */
static int write_copies(struct config_store *store, const struct config *config,
                        const struct encoded_config *encoded)
{
    int holders = 0;
    int failure = -ENODEV;
    struct system_copy *reliant = NULL;
    for (guint i = 0; i < store->copies->len; i++) {
        struct system_copy *copy = copy_at(store, i);
        copy->stranded = false;
        if (!is_in_reach(copy, config))
            continue;
        int result = copy->examined ? 0 : examine(store, copy);
        if (result == 0 && (config != store->current || !copy->current)) {
            const bool relies = has_peer(store, copy, config);
            result = write_copy(store, copy, encoded, relies);
            reliant = result == 0 && relies ? copy : reliant;
        }
        holders += result == 0;
        failure = result < 0 && result != -ENODEV ? result : failure;
    }
    /* Its peers have all failed, so it is checked in full. The commit stands in any case. */
    if (holders == 1 && reliant)
        (void)write_copy(store, reliant, encoded, false);
    return holders > 0 ? holders : failure;
}

/* Writes `config` to the drives that lack it. Fails if none has it afterwards. */
static bool spread(struct config_store *store, const struct config *config, GError **error)
{
    struct encoded_config encoded;
    if (!config_encoder_run(store->encoder, config, &encoded))
        return FAIL(error, ENOSPC,
                    "the configuration would pass its limit of %s; destroy some LUNs",
                    size_text(CONFIG_SLOT_BYTES).text);

    const bool is_change = config->revision != store->current->revision;
    const int holders = write_copies(store, config, &encoded);
    if (holders > 0) {
        if (is_change) {
            store->in_doubt = false;
            store->start_unrecorded = false;
        }
        vouch_for(store, config, (uint32_t)holders);
        return true;
    }
    if (is_change && !revoke_commit(store, &encoded))
        return FAIL_HOST(error, holders,
                         "cannot save the configuration, nor take the change back, so it may be "
                         "in force after a crash");
    return holders == -ENODEV ? fail_read_only(error)
                              : FAIL_HOST(error, holders, "cannot save the configuration");
}

static uint64_t noted_generation(const struct config_store *store, uint64_t group_id)
{
    const struct noted_generation *noted = g_hash_table_lookup(store->generations, &group_id);
    return noted ? noted->generation : 0;
}

void config_store_note_generation(struct config_store *store, uint64_t group_id,
                                  uint64_t generation)
{
    LOCK_SCOPE(&store->current_mutex);
    if (generation > noted_generation(store, group_id)) {
        struct noted_generation *noted = g_new(struct noted_generation, 1);
        *noted = (struct noted_generation){group_id, generation};
        g_hash_table_replace(store->generations, &noted->group_id, noted);
    }
}

void config_store_forget_group(struct config_store *store, uint64_t group_id)
{
    LOCK_SCOPE(&store->current_mutex);
    g_hash_table_remove(store->generations, &group_id);
}

uint64_t config_store_group_generation(struct config_store *store, uint64_t group_id)
{
    LOCK_SCOPE(&store->current_mutex);
    const struct group_config *group = config_group_by_id(store->current, group_id);
    return MAX(noted_generation(store, group_id), group ? group->least_generation : 0);
}

/* True if any has moved. */
static bool take_generations(struct config_store *store, struct config *draft)
{
    bool moved = false;
    LOCK_SCOPE(&store->current_mutex);
    for (guint i = 0; i < draft->groups->len; i++) {
        struct group_config *group = config_group(draft, i);
        const uint64_t noted = noted_generation(store, group->spec.id);
        moved = moved || noted > group->least_generation;
        group->least_generation = MAX(group->least_generation, noted);
    }
    return moved;
}

/*
 * A commit that only adds to the history keeps the revision, so that a drive which misses it can
 * still start the array: the witness then supplies the starts.
 */
static void stamp(struct config_store *store, struct config *draft, bool revises)
{
    lun_list_summarise(draft->luns);
    (void)take_generations(store, draft);
    g_array_unref(draft->starts);
    draft->starts = g_array_ref(store->witness.starts);
    draft->generation = ++store->attempted;
    if (revises || config_store_is_in_doubt(store))
        draft->revision = draft->generation;
}

/* Takes the draft. */
static bool store_draft(struct config_store *store, struct config *draft, bool revises,
                        GError **error)
{
    stamp(store, draft, revises);
    const bool stored = spread(store, draft, error);
    if (stored)
        put_in_force(store, draft);
    else
        config_unref(draft);
    return stored;
}

/* Under a newer generation, so that it also prevails over what a drive that is away may hold. */
static bool confirm(struct config_store *store, GError **error)
{
    if (store->start_unrecorded)
        save_witness(store);
    return !config_store_is_in_doubt(store) ||
           store_draft(store, config_copy(store->current), true, error);
}

bool config_store_is_in_doubt(const struct config_store *store)
{
    return store->in_doubt || store->start_unrecorded;
}

bool config_store_confirm(struct config_store *store, GError **error)
{
    LOCK_SCOPE(&store->commit_mutex);
    return confirm(store, error);
}

int config_store_permit_writes(struct config_store *store, bool may_wait)
{
    if (!config_store_is_in_doubt(store)) {
        if (store->announced_doubt)
            store->announced_doubt = false;
        return 0;
    }
    if (!may_wait)
        return -EAGAIN;
    g_autoptr(GError) error = NULL;
    const bool refuses = !config_store_confirm(store, &error);
    if (!atomic_exchange(&store->announced_doubt, refuses) && refuses)
        events_add(store->events, EVENT_ALERT, "array", NULL, "refuses writes: %s", error->message);
    return refuses ? -error->code : 0;
}

static bool any_is_behind(const struct config_store *store)
{
    for (guint i = 0; i < store->copies->len; i++) {
        if (is_in_reach(copy_at(store, i), store->current) && !copy_at(store, i)->current)
            return true;
    }
    return false;
}

void config_store_heal(struct config_store *store)
{
    LOCK_SCOPE(&store->commit_mutex);
    if (!confirm(store, NULL) || store->defers)
        return;
    if (config_author(store->current).id != store->start.id && any_is_in_reach(store, NULL))
        (void)store_draft(store, config_copy(store->current), false, NULL);
    else if (any_is_behind(store))
        (void)spread(store, store->current, NULL);
    vouch_for(store, store->current, 0);
}

void config_store_refresh(struct config_store *store)
{
    LOCK_SCOPE(&store->commit_mutex);
    g_autoptr(config_ptr) draft = config_copy(store->current);
    if (take_generations(store, draft))
        (void)store_draft(store, g_steal_pointer(&draft), false, NULL);
}

bool config_store_recheck(struct config_store *store)
{
    bool damaged = false;
    mutex_lock(&store->commit_mutex);
    for (guint i = 0; i < store->copies->len; i++) {
        struct system_copy *copy = copy_at(store, i);
        if (!copy->current || !is_in_reach(copy, store->current))
            continue;
        if (examine(store, copy) == 0 && !copy->current) {
            drive_count_errors(copy->drive, 1);
            damaged = true;
        }
    }
    mutex_unlock(&store->commit_mutex);
    config_store_heal(store);
    return damaged;
}

bool config_store_is_writable(struct config_store *store, GError **error)
{
    LOCK_SCOPE(&store->commit_mutex);
    return any_is_in_reach(store, error);
}

void config_store_defer(struct config_store *store)
{
    LOCK_SCOPE(&store->commit_mutex);
    store->defers = true;
}

bool config_store_catch_up(struct config_store *store, GError **error)
{
    LOCK_SCOPE(&store->commit_mutex);
    store->defers = false;
    return spread(store, store->current, error);
}

/* Takes the draft. */
static bool leave_for_later(struct config_store *store, struct config *draft, GError **error)
{
    for (guint i = 0; i < store->copies->len; i++)
        copy_at(store, i)->current = false;
    stamp(store, draft, true);
    const bool accepted = any_is_in_reach(store, error);
    if (accepted)
        put_in_force(store, draft);
    else
        config_unref(draft);
    return accepted;
}

struct config *config_begin(struct config_store *store)
{
    mutex_lock(&store->commit_mutex);
    return config_copy(store->current);
}

bool config_commit(struct config_store *store, struct config *draft, GError **error)
{
    const bool committed = store->defers ? leave_for_later(store, draft, error)
                                         : store_draft(store, draft, true, error);
    (void)confirm(store, NULL);
    mutex_unlock(&store->commit_mutex);
    return committed;
}

int config_commit_errno(struct config_store *store, struct config *draft)
{
    g_autoptr(GError) error = NULL;
    return config_commit(store, draft, &error) ? 0 : -error->code;
}

bool config_store_disowns(const struct config_store *store, struct array_start start)
{
    return store->witness.found && !config_store_knows_start(store, start);
}
