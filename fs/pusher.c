/* A read that reaches the daemon is a miss. Once misses have come file by file, each makes its
 * handler push that file's siblings, nearest first and on both sides, as some readers go backwards.
 * The reply waits until then. A reader that was let go would overtake the pushing, and miss every
 * file; this way its other threads miss once, and their handlers share the work.
 *
 * Nobody tells us whether a pushed file is read. So trust is earned by a miss next to a file that
 * has been dealt with, and is spent by any other. Whenever it runs short, a directory is left alone
 * until the reader has shown again that it takes every file.
 *
 * Even one miss for each directory is a third of all round trips. So a reader that has shown this
 * gets the files of the next few directories before it is told that their listings have ended.
 *
 * A push sleeps, beyond the reach of signals, while the kernel awaits a read of the same page.
 *
 *  - So another thread must be serving: a handler steps aside first, and the loop outlasts the last
 *    push. If the daemon is killed, see undertaker.h.
 *  - Handlers must not wait for each other in a ring. Each takes a seat, which names the inode
 *    whose read it holds back, and pushes to no inode that has a seat. So it can only come to wait
 *    for a handler that sat down later than itself. */
#include "fs/pusher.h"

#include <pthread.h>

enum {
    SMALL_FILE = 128 << 10, /* beyond this, the kernel's own reading ahead does as well */
    BATCH = 2 << 20,        /* bytes, after which a handler replies */
    TRAY = 2 * SMALL_FILE,  /* bytes that are read, and checked, before they are pushed */
    TRAY_FILES = 64,
    REACH_PER_LISTING = 8,
    MOST_REACH = 256, /* entries on each side of a miss */
    NEAR = 2,         /* entries */
    REWARD = 4,
    ENOUGH_TRUST = 4 * REWARD,
    MOST_TRUST = 8 * REWARD,
    PAUSE = G_USEC_PER_SEC, /* without a miss, which ends a sweep */
    SEATS = 8,              /* far fewer than the reads that the kernel will have in flight */
    MARK_BITS = 16,
};

struct FsPusher {
    const EspfsArchive *archive;
    struct fuse_session *session;
    FsLoop *loop;

    pthread_mutex_t lock;
    pthread_cond_t vacated;
    bool stopped;
    fuse_ino_t seats[SEATS]; /* 0 if free */

    int64_t last_miss;
    uint32_t sweep; /* counts them */
    unsigned trust;
    unsigned reach;
    unsigned listings; /* whose files may still be pushed */
    /* The entries that have been dealt with, by their low bits. Forgetting one costs only time. */
    uint32_t marks[1 << MARK_BITS];
};

typedef struct {
    EspfsProbe probe;
    size_t count;
    size_t size;
    fuse_ino_t inodes[TRAY_FILES];
    size_t sizes[TRAY_FILES];
    char bytes[TRAY];
} Tray;

/* One handler's turn at pushing. */
typedef struct {
    FsPusher *pusher;
    uint64_t file; /* that was missed, or the directory that was listed */
    EspfsEntryRange siblings;
    unsigned reach;
    fuse_ino_t *seat;
    Tray *tray; /* NULL until it has stepped aside */
    size_t pushed;
} Turn;

FsPusher *fs_pusher_new(const EspfsArchive *archive, struct fuse_session *session, FsLoop *loop)
{
    FsPusher *pusher = g_new0(FsPusher, 1);
    pusher->archive = archive;
    pusher->session = session;
    pusher->loop = loop;
    pthread_mutex_init(&pusher->lock, NULL);
    pthread_cond_init(&pusher->vacated, NULL);
    return pusher;
}

void fs_pusher_free(FsPusher *pusher)
{
    if (!pusher)
        return;
    pthread_cond_destroy(&pusher->vacated);
    pthread_mutex_destroy(&pusher->lock);
    g_free(pusher);
}

/* These need the lock. */

static uint32_t *slot_of(FsPusher *pusher, uint64_t entry)
{
    return &pusher->marks[entry % G_N_ELEMENTS(pusher->marks)];
}

static uint32_t mark_of(const FsPusher *pusher, uint64_t entry)
{
    return pusher->sweep << MARK_BITS | (uint32_t)(entry >> MARK_BITS);
}

static bool is_marked(FsPusher *pusher, uint64_t entry)
{
    return *slot_of(pusher, entry) == mark_of(pusher, entry);
}

/* Returns false if it was marked before. */
static bool mark(FsPusher *pusher, uint64_t entry)
{
    const bool is_new = !is_marked(pusher, entry);
    *slot_of(pusher, entry) = mark_of(pusher, entry);
    return is_new;
}

static fuse_ino_t *seat_of(FsPusher *pusher, fuse_ino_t inode)
{
    for (size_t i = 0; i < SEATS; i++)
        if (pusher->seats[i] == inode)
            return &pusher->seats[i];
    return NULL;
}

static bool has_marked_neighbour(const Turn *turn)
{
    const uint64_t first = MAX(turn->file, turn->siblings.first + NEAR) - NEAR;
    for (uint64_t entry = first; entry < MIN(turn->file + NEAR + 1, turn->siblings.end); entry++)
        if (entry != turn->file && is_marked(turn->pusher, entry))
            return true;
    return false;
}

static void note_time(FsPusher *pusher)
{
    const int64_t now = g_get_monotonic_time();
    if (pusher->sweep == 0 || now - pusher->last_miss > PAUSE) {
        pusher->sweep++;
        pusher->trust = pusher->reach = pusher->listings = 0;
    }
    pusher->last_miss = now;
}

static void weigh_miss(const Turn *turn)
{
    FsPusher *pusher = turn->pusher;
    note_time(pusher);
    if (!mark(pusher, turn->file))
        return;
    if (has_marked_neighbour(turn)) {
        pusher->trust = MIN(pusher->trust + REWARD, MOST_TRUST);
        pusher->reach = MIN(pusher->reach + pusher->reach / 2 + 2, MOST_REACH);
        pusher->listings = pusher->trust >= ENOUGH_TRUST ? pusher->reach / REACH_PER_LISTING : 0;
    } else if (pusher->trust > 0) {
        pusher->trust--;
    }
}

/* Returns whether the directory's files are to be pushed. */
static bool weigh_listing(FsPusher *pusher)
{
    if (pusher->listings > 0)
        note_time(pusher);
    if (pusher->listings == 0 || pusher->trust < ENOUGH_TRUST)
        return false;
    if (--pusher->listings == 0)
        pusher->trust = ENOUGH_TRUST - 1;
    return true;
}

/* These take it. */

static bool begin_turn(Turn *turn, bool listed)
{
    FsPusher *pusher = turn->pusher;
    pthread_mutex_lock(&pusher->lock);
    if (!listed)
        weigh_miss(turn);
    const bool trusted = listed ? weigh_listing(pusher) : pusher->trust >= ENOUGH_TRUST;
    turn->reach = pusher->reach;
    turn->seat = trusted && !pusher->stopped ? seat_of(pusher, 0) : NULL;
    if (turn->seat)
        *turn->seat = turn->file + 1;
    pthread_mutex_unlock(&pusher->lock);
    return turn->seat != NULL;
}

static bool claim(FsPusher *pusher, uint64_t entry)
{
    pthread_mutex_lock(&pusher->lock);
    const bool claimed = mark(pusher, entry);
    pthread_mutex_unlock(&pusher->lock);
    return claimed;
}

static bool may_push_to(FsPusher *pusher, fuse_ino_t inode)
{
    pthread_mutex_lock(&pusher->lock);
    const bool may = !seat_of(pusher, inode);
    pthread_mutex_unlock(&pusher->lock);
    return may;
}

static void lose_trust(FsPusher *pusher)
{
    pthread_mutex_lock(&pusher->lock);
    pusher->trust /= 2;
    pthread_mutex_unlock(&pusher->lock);
}

/* These return false if the turn should end. A damaged file is left for its own read to report. */

static bool empty_tray(const Turn *turn)
{
    Tray *tray = turn->tray;
    bool goes_on = tray->count == 0 || espfs_probe_end(&tray->probe, NULL);
    for (size_t i = 0, at = 0; i < tray->count && goes_on; at += tray->sizes[i++]) {
        struct fuse_bufvec data = FUSE_BUFVEC_INIT(tray->sizes[i]);
        data.buf[0].mem = tray->bytes + at;
        goes_on =
            !may_push_to(turn->pusher, tray->inodes[i]) ||
            fuse_lowlevel_notify_store(turn->pusher->session, tray->inodes[i], 0, &data, 0) == 0;
        /* Else the kernel has no such inode, so the reader does not go by a listing. */
        if (!goes_on)
            lose_trust(turn->pusher);
    }
    tray->count = tray->size = 0;
    return goes_on;
}

static bool push(Turn *turn, uint64_t entry)
{
    FsPusher *pusher = turn->pusher;
    if (entry < turn->siblings.first || entry >= turn->siblings.end || !claim(pusher, entry))
        return true;
    EspfsProbe probe = espfs_tree_probe(pusher->archive->tree);
    const EspfsStat stat = espfs_tree_stat(pusher->archive->tree, &probe, entry);
    if (probe.fault || !S_ISREG(stat.mode) || stat.size == 0 || stat.size > SMALL_FILE)
        return true;

    if (!turn->tray) {
        turn->tray = g_new(Tray, 1);
        turn->tray->probe = probe; /* which dates from before any stat */
        turn->tray->count = turn->tray->size = 0;
        if (!fs_loop_step_aside(pusher->loop))
            return false;
    }
    Tray *tray = turn->tray;
    const size_t size = (size_t)stat.size;
    if ((tray->count == TRAY_FILES || tray->size + size > TRAY) && !empty_tray(turn))
        return false;
    espfs_store_read_next(pusher->archive->store, &tray->probe, stat.content,
                          tray->bytes + tray->size, size);
    tray->inodes[tray->count] = stat.inode;
    tray->sizes[tray->count++] = size;
    tray->size += size;
    turn->pushed += size;
    return turn->pushed < BATCH;
}

static void end_turn(const Turn *turn)
{
    FsPusher *pusher = turn->pusher;
    if (turn->tray) {
        empty_tray(turn);
        fs_loop_step_back(pusher->loop);
    }
    g_free(turn->tray);
    pthread_mutex_lock(&pusher->lock);
    *turn->seat = 0;
    pthread_cond_signal(&pusher->vacated);
    pthread_mutex_unlock(&pusher->lock);
}

void fs_pusher_note_read(FsPusher *pusher, uint64_t file)
{
    if (!pusher)
        return;
    const EspfsTree *tree = pusher->archive->tree;
    EspfsProbe probe = espfs_tree_probe(tree);
    Turn turn = {
        .pusher = pusher,
        .file = file,
        .siblings = espfs_tree_children(tree, &probe, espfs_tree_parent(tree, &probe, file)),
    };
    if (probe.fault || !begin_turn(&turn, false))
        return;
    for (uint64_t distance = 1; distance <= turn.reach; distance++)
        if (!push(&turn, file + distance) || !push(&turn, file - MIN(distance, file)))
            break;
    end_turn(&turn);
}

void fs_pusher_note_listing(FsPusher *pusher, uint64_t directory)
{
    if (!pusher)
        return;
    EspfsProbe probe = espfs_tree_probe(pusher->archive->tree);
    Turn turn = {
        .pusher = pusher,
        .file = directory,
        .siblings = espfs_tree_children(pusher->archive->tree, &probe, directory),
    };
    if (probe.fault || !begin_turn(&turn, true))
        return;
    for (uint64_t i = 0; i < MIN(turn.reach, turn.siblings.end - turn.siblings.first); i++)
        if (!push(&turn, turn.siblings.first + i) || !push(&turn, turn.siblings.end - 1 - i))
            break;
    end_turn(&turn);
}

void fs_pusher_stop(FsPusher *pusher)
{
    if (!pusher)
        return;
    pthread_mutex_lock(&pusher->lock);
    pusher->stopped = true;
    for (size_t i = 0; i < SEATS; i++)
        while (pusher->seats[i])
            pthread_cond_wait(&pusher->vacated, &pusher->lock);
    pthread_mutex_unlock(&pusher->lock);
}
