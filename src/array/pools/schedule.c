#include "array/pools/schedule.h"

#include "pool/tiering.h"

/* A window belongs to the day on which it opens. */
static bool opens_on(struct pool_settings settings, uint64_t start_ms)
{
    return has_bit(settings.days, (uint32_t)(start_ms / DAY_MS % WEEK_DAYS));
}

uint64_t schedule_next_start(struct pool_settings settings, uint64_t now_ms)
{
    uint64_t start_ms = window_next_start(settings.window, now_ms);
    while (!opens_on(settings, start_ms))
        start_ms += DAY_MS;
    return start_ms;
}

/* A week is added, since the first window may have opened before the clock started. */
uint64_t schedule_end(struct pool_settings settings, uint64_t now_ms)
{
    const uint64_t end_ms = window_end(settings.window, now_ms);
    return opens_on(settings, end_ms + WEEK_DAYS * DAY_MS - settings.window.length_ms) ? end_ms : 0;
}

static bool is_ordered(const struct pool_config *pool, uint64_t now_ms)
{
    return pool->relocating && (pool->terms.until_ms == 0 || now_ms < pool->terms.until_ms);
}

struct relocation_plan relocation_plan(const struct pool_config *pool, uint64_t now_ms)
{
    const struct relocation_terms terms = pool->terms;
    if (is_ordered(pool, now_ms))
        return (struct relocation_plan){true, terms.has_rate ? terms.rate : pool->settings.rate,
                                        terms.until_ms != 0 ? terms.until_ms : CLOCK_NEVER};
    const uint64_t end_ms = schedule_end(pool->settings, now_ms);
    const bool wanted = pool->settings.scheduled && now_ms >= pool->stopped_until_ms && end_ms != 0;
    return (struct relocation_plan){wanted, pool->settings.rate, wanted ? end_ms : CLOCK_NEVER};
}

static struct relocation_run run_after(struct relocation_run run, struct relocation_facts facts,
                                       bool wanted, uint64_t deadline_ms)
{
    if (wanted && facts.has_moves)
        return run.state == RUN_ACTIVE
                   ? run
                   : (struct relocation_run){RUN_ACTIVE, facts.now_ms, run.end_ms};
    if (run.state != RUN_ACTIVE)
        return run;
    if (facts.has_moves)
        run.state = deadline_ms <= facts.now_ms ? RUN_OUT_OF_TIME : RUN_STOPPED;
    else
        run.state = facts.has_failed ? RUN_FAILED : RUN_COMPLETED;
    run.end_ms = MIN(deadline_ms, facts.now_ms);
    return run;
}

/* A window that the clock has jumped over is made up for now. */
bool relocation_advance(struct pool_config *pool, struct relocation_facts facts)
{
    const struct pool_config before = *pool;
    const bool missed = pool->settings.scheduled &&
                        schedule_next_start(pool->settings, facts.before_ms) <= facts.now_ms &&
                        schedule_end(pool->settings, facts.now_ms) == 0;
    if (!facts.has_moves || !is_ordered(pool, facts.now_ms)) {
        pool->relocating = facts.has_moves && missed;
        pool->terms = (struct relocation_terms){0};
    }
    pool->run = run_after(pool->run, facts, relocation_plan(pool, facts.now_ms).wanted,
                          relocation_plan(&before, facts.before_ms).ends_ms);
    return pool->relocating != before.relocating || pool->run.state != before.run.state ||
           pool->terms.until_ms != before.terms.until_ms;
}
