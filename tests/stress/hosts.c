/* Reads, writes, discards and flushes, each checked against the model. */
#include "stress/stress.h"

#define RETRY_US 2000

enum deed {
    READ,
    WRITE,
    DISCARD,
    FLUSH
};

static int try_once(struct run *run, const struct tracked_lun *tracked, enum deed deed,
                    struct block_piece piece)
{
    struct lun_info info;
    struct open_lun lun;
    const uint64_t choice = piece.length / SECTOR_BYTES;
    const enum controller path = choice % 3 == 2
                                     ? ANY_CONTROLLER
                                     : (enum controller)(choice / 3 % controllers_of(run).count);
    int result = luns_find(array_luns(run->control.array), tracked->name, &info)
                     ? luns_open(array_luns(run->control.array), info.id, path, &lun)
                     : -ENOENT;
    if (result < 0)
        return result;
    result = deed <= WRITE && piece.length <= MIB ? block_attempt(lun.device, &piece, deed == WRITE)
                                                  : -EAGAIN;
    if (result == -EAGAIN && deed <= WRITE)
        result = (deed == READ ? block_readv : block_writev)(lun.device, &piece, 1);
    else if (result == -EAGAIN)
        result = deed == FLUSH ? block_flush(lun.device)
                               : block_zero(lun.device, piece.offset, piece.length);
    luns_close(array_luns(run->control.array), &lun);
    return path != ANY_CONTROLLER && result == -EHOSTDOWN ? -EAGAIN : result;
}

/* One path may be down at any time, and then the host waits for it. */
static bool insist(struct run *run, const struct tracked_lun *lun, enum deed deed,
                   struct range sectors, uint8_t *bytes)
{
    static const char *const names[] = {"read", "write", "discard", "flush"};
    const struct block_piece piece = {sectors.start * SECTOR_BYTES,
                                      range_length(sectors) * SECTOR_BYTES, bytes};
    for (; !has_crashed(run); g_usleep(RETRY_US)) {
        const unsigned before = run->upheavals;
        const int result = try_once(run, lun, deed, piece);
        if (result == 0)
            return !has_crashed(run);
        if (result != -EAGAIN && before % 2 == 0 && before == run->upheavals)
            object(run, "a %s of %s at %zu, of %zu bytes, has failed: %s", names[deed], lun->name,
                   (size_t)piece.offset, (size_t)piece.length, g_strerror(-result));
    }
    return false;
}

bool read_and_check(struct run *run, struct tracked_lun *lun, struct range sectors)
{
    g_autofree uint8_t *bytes = g_malloc(range_length(sectors) * SECTOR_BYTES);
    if (!insist(run, lun, READ, sectors, bytes))
        return false;
    g_autofree char *complaint = tracker_check(lun, sectors, bytes);
    if (complaint)
        object(run, "%s", complaint);
    return true;
}

void expect_lost(struct run *run, const struct tracked_lun *lun, uint64_t sector)
{
    uint8_t bytes[SECTOR_BYTES];
    const struct block_piece piece = {sector * SECTOR_BYTES, SECTOR_BYTES, bytes};
    if (try_once(run, lun, READ, piece) != -EIO)
        object(run, "sector %zu of %s is listed as lost, but gives no EIO", (size_t)sector,
               lun->name);
}

bool settle_lun(struct run *run, struct tracked_lun *lun)
{
    struct lun_info info = {0};
    if (!luns_find(array_luns(run->control.array), lun->name, &info))
        object(run, "LUN %s has vanished", lun->name);
    g_autofree uint8_t *bytes = g_malloc(info.size_bytes);
    if (!insist(run, lun, READ, (struct range){0, info.size_bytes / SECTOR_BYTES}, bytes))
        return false;
    g_autofree char *complaint = tracker_settle(run->tracker, lun, bytes, info.size_bytes);
    if (complaint)
        object(run, "%s", complaint);
    lun->in_service = !has_crashed(run);
    return lun->in_service;
}

bool flush_lun(struct run *run, struct tracked_lun *lun)
{
    const uint64_t ticket = tracker_begin_flush(run->tracker, lun);
    const bool done = insist(run, lun, FLUSH, (struct range){0, ticket % 3}, NULL);
    if (done)
        tracker_end_flush(run->tracker, lun, ticket);
    return done;
}

/* Version 0 is a discard or a write of zeros. */
bool write_version(struct run *run, struct tracked_lun *lun, struct range sectors, uint32_t version)
{
    g_autofree uint8_t *bytes = g_malloc(range_length(sectors) * SECTOR_BYTES);
    sectors_fill(bytes, sectors, version);
    return insist(run, lun, version == 0 && sectors.start % 5 != 0 ? DISCARD : WRITE, sectors,
                  bytes);
}

/* Often in the same few chunks, which FAST Cache then promotes. */
static struct range any_sectors(const struct actor *actor, struct range zone)
{
    static const uint32_t units[] = {1, 8, 16, 128, 512};
    static const uint32_t spans[] = {8, 8, 16, 24, 300, ZONE_SECTORS};
    const uint32_t unit = units[below(actor, G_N_ELEMENTS(units))];
    const uint64_t reach = below(actor, 2) ? range_length(zone) : MIN(range_length(zone), 400);
    const uint64_t start = (zone.start + below(actor, reach)) / unit * unit;
    const uint64_t length = 1 + below(actor, spans[below(actor, G_N_ELEMENTS(spans))]);
    const uint64_t end = round_up(MAX(start, zone.start) + length, unit);
    return (struct range){MAX(start, zone.start), MIN(end, zone.end)};
}

void host_step(const struct actor *actor)
{
    struct run *run = actor->run;
    struct tracked_lun *lun = &run->tracker->luns[below(actor, TRACKED_LUNS)];
    const uint64_t zone = below(actor, ZONES);
    struct lun_info info;
    LOCK_SCOPE(&lun->zones[zone]);
    if (!lun->in_service || !luns_find(array_luns(run->control.array), lun->name, &info) ||
        info.size_bytes / SECTOR_BYTES <= zone * ZONE_SECTORS)
        return;
    const struct range sectors = any_sectors(
        actor, (struct range){zone * ZONE_SECTORS,
                              MIN((zone + 1) * ZONE_SECTORS, info.size_bytes / SECTOR_BYTES)});
    const uint32_t choice = below(actor, 20);
    if (choice < 7 || info.type == LUN_SNAPSHOT) {
        (void)read_and_check(run, lun, sectors);
    } else if (choice == 7) {
        (void)flush_lun(run, lun);
    } else {
        uint32_t version = choice > 9;
        const uint64_t ticket = tracker_begin_change(run->tracker, lun, sectors, &version);
        if (write_version(run, lun, sectors, version))
            tracker_end_change(run->tracker, lun, ticket);
    }
}
