/* The reader is expected to go on as tar and find do: depth first, in order of name. The long files
 * that lie on that route are put end to end, so that any place on it is one number.
 *
 *     ...|  file    |.|  file           |...|  file      |     dots are entries passed over
 *           ^reader    ^from       ^scouted        ^horizon
 *
 * A read that is not on the route, or not near the last one, starts a new route. The horizon moves
 * away only as reads keep to the route, so scattered reads cost no work, and a reader that stops
 * has wasted no more than a multiple of what it read. Until the reader has gone on to a second
 * file, the scout stays in the first.
 *
 * What the scout fetches must last until it is read. So it sets a milestone for each 64th of the
 * cache that it fills, and waits while 16 of them lie ahead of the reader. Among versions of the
 * same files, that is a long way. */
#include "fs/scout.h"

#include <pthread.h>

enum {
    IN_FLIGHT = 512 << 10, /* the kernel's own reading ahead, which the scout leaves alone */
    STRIDE = 256 << 10,
    PASSING = 4 << 10, /* the length that any entry has, which bounds a walk over short files */
    GROWTH = 4,        /* bytes of lead for each that is read */
    MOST_LEAD = 256 << 20,
    MOST_STOPS = 512,
    MILESTONES = 16,
};

#define LONGEST_STOP (UINT64_C(1) << 60) /* so that no place overflows */
#define MILE (0.25 / MILESTONES)         /* as a share of the cache */

typedef struct {
    uint32_t content; /* not the entry: the kernel reads all hard links by one of them */
    uint64_t start;
    uint64_t end;
} Stop;

struct FsScout {
    EspfsArchive *archive;
    uint64_t root;

    pthread_mutex_t lock;
    pthread_cond_t called;
    pthread_t thread;
    bool started;
    bool ending;

    uint64_t route; /* counts them */
    Stop stops[MOST_STOPS];
    size_t stop_count;
    uint64_t last_entry; /* or ESPFS_NO_ENTRY if no more follow */
    uint64_t length;
    uint64_t reader;
    uint64_t lead;
    bool roaming; /* the reader has gone from one stop to another */
    uint64_t from;
    uint64_t scouted;
    uint64_t milestones[MILESTONES]; /* the latest, oldest first */
    double filled;                   /* since the last */
};

FsScout *fs_scout_new(EspfsArchive *archive, uint64_t root)
{
    FsScout *scout = g_new(FsScout, 1);
    *scout = (FsScout){
        .archive = archive,
        .root = root,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .called = PTHREAD_COND_INITIALIZER,
    };
    return scout;
}

void fs_scout_free(FsScout *scout)
{
    if (!scout)
        return;
    pthread_mutex_lock(&scout->lock);
    scout->ending = true;
    pthread_mutex_unlock(&scout->lock);
    pthread_cond_signal(&scout->called);
    if (scout->started)
        pthread_join(scout->thread, NULL);
    g_free(scout);
}

static uint64_t horizon(const FsScout *scout)
{
    return scout->reader + IN_FLIGHT + scout->lead;
}

/* What the scout should read next: a stop, and in *place where in it. NULL if there is nothing. */
static const Stop *next_stride(const FsScout *scout, uint64_t *place)
{
    const size_t count = scout->roaming ? scout->stop_count : MIN(scout->stop_count, 1);
    for (const Stop *stop = scout->stops; stop < scout->stops + count; stop++) {
        *place = MAX(MAX(scout->scouted, scout->reader + IN_FLIGHT), stop->start);
        if (*place < stop->end)
            return *place < horizon(scout) ? stop : NULL;
    }
    return NULL;
}

/* Whether the reader is far enough on for the scout to go so many more miles. */
static bool has_room(const FsScout *scout, size_t miles)
{
    return scout->milestones[miles - 1] <= scout->reader + IN_FLIGHT;
}

static void arrive(FsScout *scout, uint64_t place, double filled)
{
    scout->scouted = place;
    scout->filled += filled;
    while (scout->filled >= MILE) {
        scout->filled -= MILE;
        memmove(scout->milestones, scout->milestones + 1, (MILESTONES - 1) * sizeof place);
        scout->milestones[MILESTONES - 1] = place;
    }
}

static void *run(void *data)
{
    FsScout *scout = data;
    pthread_mutex_lock(&scout->lock);
    while (!scout->ending) {
        uint64_t place;
        const Stop *next = next_stride(scout, &place);
        if (!next || !has_room(scout, 1)) {
            pthread_cond_wait(&scout->called, &scout->lock);
            continue;
        }
        const Stop stop = *next;
        const uint64_t route = scout->route;
        const size_t size = (size_t)MIN(stop.end - place, STRIDE);
        if (scout->scouted < scout->reader + IN_FLIGHT)
            scout->from = scout->scouted = place;

        pthread_mutex_unlock(&scout->lock);
        const double filled =
            espfs_store_prefetch(scout->archive->store, stop.content, place - stop.start, size);
        pthread_mutex_lock(&scout->lock);
        if (scout->route == route)
            arrive(scout, place + size, filled);
    }
    pthread_mutex_unlock(&scout->lock);
    return NULL;
}

static uint64_t entry_after(const FsScout *scout, EspfsProbe *probe, uint64_t entry)
{
    const EspfsTree *tree = scout->archive->tree;
    const EspfsEntryRange children = espfs_tree_children(tree, probe, entry);
    if (children.first < children.end)
        return children.first;
    for (uint64_t parent; entry > scout->root && !probe->fault; entry = parent) {
        parent = espfs_tree_parent(tree, probe, entry);
        if (entry + 1 < espfs_tree_children(tree, probe, parent).end)
            return entry + 1;
    }
    return ESPFS_NO_ENTRY;
}

/* Puts an entry at the end of the route, which has room for another stop. */
static void pass(FsScout *scout, EspfsProbe *probe, uint64_t entry)
{
    uint32_t content = 0;
    scout->last_entry = entry;
    scout->length += PASSING;
    if (entry == ESPFS_NO_ENTRY ||
        !S_ISREG(espfs_tree_mode(scout->archive->tree, probe, entry, &content)))
        return;
    const EspfsContentInfo info = espfs_store_info(scout->archive->store, probe, content);
    const uint64_t size = MIN(info.size, LONGEST_STOP);
    if (size >= FS_LONG_READ) {
        scout->stops[scout->stop_count++] = (Stop){content, scout->length, scout->length + size};
        scout->length += size;
    }
}

/* Returns false if the read is not where one was expected. */
static bool advance(FsScout *scout, uint32_t content, uint64_t offset, size_t size, uint64_t *place)
{
    for (size_t i = 0; i < scout->stop_count; i++) {
        *place = scout->stops[i].start + offset;
        if (scout->stops[i].content != content || *place > horizon(scout) ||
            *place + size + IN_FLIGHT < scout->reader)
            continue;
        scout->reader = MAX(scout->reader, *place + size);
        scout->lead = MIN(scout->lead + GROWTH * size, MOST_LEAD);
        scout->roaming |= i > 0;
        scout->stop_count -= i;
        memmove(scout->stops, scout->stops + i, scout->stop_count * sizeof(Stop));
        return true;
    }
    return false;
}

static void start_route(FsScout *scout, EspfsProbe *probe, uint64_t file, uint64_t reached)
{
    scout->route++;
    scout->stop_count = 0;
    scout->roaming = false;
    scout->length = scout->lead = scout->from = scout->scouted = 0;
    memset(scout->milestones, 0, sizeof scout->milestones);
    scout->reader = PASSING + reached;
    pass(scout, probe, file);
}

/* Waking the thread for every stride would cost a good part of what it saves. */
static bool is_worth_calling(const FsScout *scout)
{
    uint64_t place;
    return has_room(scout, MILESTONES / 4) && next_stride(scout, &place) &&
           place + scout->lead / 4 < horizon(scout);
}

bool fs_scout_note(FsScout *scout, uint64_t file, uint32_t content, uint64_t offset, size_t size)
{
    if (!scout || offset >= LONGEST_STOP)
        return false;
    /* A fault only ends the route: it is the read that reports damage, if it meets any. */
    EspfsProbe probe = espfs_tree_probe(scout->archive->tree);
    uint64_t place;
    bool scouted = false;

    pthread_mutex_lock(&scout->lock);
    if (advance(scout, content, offset, size, &place))
        scouted = scout->from <= place && place + size <= scout->scouted;
    else
        start_route(scout, &probe, file, offset + size);
    while (scout->last_entry != ESPFS_NO_ENTRY && scout->length < horizon(scout) &&
           scout->stop_count < MOST_STOPS && !probe.fault)
        pass(scout, &probe, entry_after(scout, &probe, scout->last_entry));

    const bool call = is_worth_calling(scout);
    if (call && !scout->started)
        scout->started = pthread_create(&scout->thread, NULL, run, scout) == 0;
    pthread_mutex_unlock(&scout->lock);
    if (call)
        pthread_cond_signal(&scout->called);
    return scouted;
}
