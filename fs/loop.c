/* Waking a thread costs more than most requests do. libfuse's loop has all its threads sleep on the
 * device, so each request wakes one, and the coldest at that. Here one thread stays on duty: it
 * answers quick requests itself, and looks for the next for a moment before it sleeps. The others
 * are parked away from the device, and are called only if it steps aside or falls behind.
 *
 * Until the loop ends, at least one thread is on duty, unless none can be started. */
#include "fs/loop.h"

#include "core/base/parallel.h"
#include "fs/fuse.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <sys/eventfd.h>
#include <sys/signalfd.h>
#include <unistd.h>

enum {
    LINGER_TIME = 100, /* microseconds */
    BACKLOG = 4,       /* requests in a row that were already waiting */
    MOST_PARKED = 16,
};

struct FsLoop {
    struct fuse_session *session;
    sigset_t signals;
    unsigned processors;
    int end_fd; /* readable once `ending` */
    atomic_bool ending;
    atomic_int failure;

    pthread_mutex_t lock;
    pthread_cond_t called;
    pthread_cond_t deserted;
    unsigned threads;
    unsigned on_duty; /* counting those called that have yet to wake */
    unsigned parked;  /* not counting those */
    unsigned calls;
};

static void *work(void *data);

FsLoop *fs_loop_new(void)
{
    FsLoop *loop = g_new(FsLoop, 1);
    *loop = (FsLoop){
        .processors = espfs_processors(),
        .end_fd = -1,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .called = PTHREAD_COND_INITIALIZER,
        .deserted = PTHREAD_COND_INITIALIZER,
    };
    sigemptyset(&loop->signals);
    sigaddset(&loop->signals, SIGTERM);
    sigaddset(&loop->signals, SIGINT);
    /* A blocked signal is delivered even if ignored, which would undo nohup(1). */
    struct sigaction hangup;
    if (sigaction(SIGHUP, NULL, &hangup) == 0 && hangup.sa_handler != SIG_IGN)
        sigaddset(&loop->signals, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &loop->signals, NULL);
    return loop;
}

void fs_loop_free(FsLoop *loop)
{
    if (loop->end_fd >= 0)
        close(loop->end_fd);
    g_free(loop);
}

bool fs_loop_is_ending(const FsLoop *loop)
{
    return loop->ending;
}

static void end(FsLoop *loop)
{
    loop->ending = true;
    eventfd_write(loop->end_fd, 1);
}

/* Puts one more thread on duty if fewer than `wanted` are. Returns an errno value. */
static int call_thread(FsLoop *loop, unsigned wanted)
{
    int failure = 0;
    bool unparked = false;
    pthread_mutex_lock(&loop->lock);
    if (loop->on_duty < wanted) {
        pthread_t thread;
        unparked = loop->parked > 0;
        if (unparked) {
            loop->parked--;
            loop->calls++;
        } else if ((failure = pthread_create(&thread, NULL, work, loop)) == 0) {
            pthread_detach(thread);
            loop->threads++;
        }
        loop->on_duty += failure == 0;
    }
    pthread_mutex_unlock(&loop->lock);
    if (unparked)
        pthread_cond_signal(&loop->called);
    return failure;
}

bool fs_loop_step_aside(FsLoop *loop)
{
    pthread_mutex_lock(&loop->lock);
    loop->on_duty--;
    pthread_mutex_unlock(&loop->lock);
    return call_thread(loop, 1) == 0;
}

void fs_loop_step_back(FsLoop *loop)
{
    pthread_mutex_lock(&loop->lock);
    loop->on_duty++;
    pthread_mutex_unlock(&loop->lock);
}

/* For a thread with nothing to do: waits to be called, unless it is the last on duty. Returns false
 * if it is not needed any more. */
static bool park(FsLoop *loop)
{
    pthread_mutex_lock(&loop->lock);
    const bool spare = loop->on_duty > 1;
    const bool needed = !spare || loop->parked < MOST_PARKED;
    loop->on_duty -= spare;
    if (spare && needed) {
        loop->parked++;
        while (loop->calls == 0 && !loop->ending)
            pthread_cond_wait(&loop->called, &loop->lock);
        loop->calls -= loop->calls > 0;
    }
    pthread_mutex_unlock(&loop->lock);
    return needed;
}

static void await_request(const FsLoop *loop)
{
    struct pollfd fds[] = {
        {.fd = fuse_session_fd(loop->session), .events = POLLIN},
        {.fd = loop->end_fd, .events = POLLIN},
    };
    const int64_t deadline = g_get_monotonic_time() + LINGER_TIME;
    while (loop->processors > 1 && g_get_monotonic_time() < deadline) {
        if (poll(fds, 1, 0) != 0)
            return;
        sched_yield();
    }
    poll(fds, G_N_ELEMENTS(fds), -1);
}

static void serve(FsLoop *loop, struct fuse_buf *buffer)
{
    unsigned streak = 0; /* requests in a row that were found waiting */
    while (!loop->ending) {
        const int size = fuse_session_receive_buf(loop->session, buffer);
        if (size > 0) {
            if (++streak % BACKLOG == 0)
                call_thread(loop, loop->processors);
            fuse_session_process_buf(loop->session, buffer);
        } else if (size == -EAGAIN) {
            streak = 0;
            if (!park(loop))
                return;
            await_request(loop);
        } else if (size != -EINTR) {
            if (size < 0)
                loop->failure = -size;
            end(loop);
        }
    }
}

static void *work(void *data)
{
    FsLoop *loop = data;
    struct fuse_buf buffer = {0};
    serve(loop, &buffer);
    free(buffer.mem);

    pthread_mutex_lock(&loop->lock);
    if (--loop->threads == 0)
        pthread_cond_signal(&loop->deserted);
    pthread_mutex_unlock(&loop->lock);
    return NULL;
}

static void await_end(const FsLoop *loop, int signal_fd)
{
    struct pollfd fds[] = {
        {.fd = signal_fd, .events = POLLIN},
        {.fd = loop->end_fd, .events = POLLIN},
    };
    while (poll(fds, G_N_ELEMENTS(fds), -1) < 0 && errno == EINTR)
        continue;
}

static void dismiss_threads(FsLoop *loop)
{
    end(loop);
    pthread_mutex_lock(&loop->lock);
    pthread_cond_broadcast(&loop->called);
    while (loop->threads > 0)
        pthread_cond_wait(&loop->deserted, &loop->lock);
    pthread_mutex_unlock(&loop->lock);
}

bool fs_loop_run(FsLoop *loop, struct fuse_session *session, void (*wind_down)(void *data),
                 void *data, GError **error)
{
    loop->session = session;
    loop->end_fd = eventfd(0, EFD_CLOEXEC);
    if (loop->end_fd < 0 || fcntl(fuse_session_fd(session), F_SETFL, O_NONBLOCK) != 0)
        return espfs_fail_errno(error, "daemon");
    const int signal_fd = signalfd(-1, &loop->signals, SFD_CLOEXEC);
    if (signal_fd < 0)
        return espfs_fail_errno(error, "daemon");

    const int failure = call_thread(loop, 1);
    if (failure == 0) {
        await_end(loop, signal_fd);
        wind_down(data);
        dismiss_threads(loop);
    }
    close(signal_fd);
    errno = failure ? failure : loop->failure;
    return errno == 0 || espfs_fail_errno(error, "daemon");
}
