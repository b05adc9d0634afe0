/* `lunbox ui`: serves the page, and relays its requests to the array as any other client would. */
#include "mgmt/cli/cli.h"
#include "mgmt/cli/events.h"
#include "mgmt/client/client.h"
#include "mgmt/web/catalog.h"
#include "mgmt/web/gate.h"

#include <event2/buffer.h>
#include <event2/event.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <gio/gio.h>
#include <netinet/in.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/random.h>

#define SHOWN_EVENTS 100
#define MOST_CLIENT_THREADS 64
#define MOST_HEADER_BYTES (64 * 1024)
/* The gate sees only whole requests. libevent itself refuses, and does not keep, a longer body. */
#define MOST_KEPT_BYTES (2 * MOST_BODY_BYTES)
#define PLAIN_TEXT "text/plain; charset=utf-8"
#define JSON_TEXT "application/json"

enum {
    FORBIDDEN = 403,
    CONFLICT = 409,
};

typedef struct event_base event_loop;
typedef struct event loop_event;
typedef struct evhttp http_server;
G_DEFINE_AUTOPTR_CLEANUP_FUNC(event_loop, event_base_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(loop_event, event_free)
G_DEFINE_AUTOPTR_CLEANUP_FUNC(http_server, evhttp_free)

/* Generated from page.gresource.xml. */
GResource *page_get_resource(void);

struct ui {
    struct gate gate;
    char *directory;
    GThreadPool *client_threads;
    GAsyncQueue *ended_calls;
    int ended_signal; /* an eventfd */
};

enum call_purpose {
    CALL_COMMAND,
    CALL_STATE,
    CALL_HEALTH, /* cheap on any array, so the page can ask often whether that still answers */
};

/* Work that waits for the array, and so is done on a thread. */
struct client_call {
    struct evhttp_request *request; /* lasts until it is answered, even if the browser leaves */
    enum call_purpose purpose;
    char *line; /* of a command */
    GString *answer;
    GError *error;
};

static void respond(struct evhttp_request *request, int status, const char *type, const char *body,
                    size_t length)
{
    const char *const headers[][2] = {
        {"Content-Type", type},
        {"Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; "
                                    "connect-src 'self'; img-src data:; base-uri 'none'; "
                                    "form-action 'none'; frame-ancestors 'none'"},
        {"X-Content-Type-Options", "nosniff"},
        {"Referrer-Policy", "same-origin"},
        {"Cache-Control", "no-store"},
        /* So that no part of a refused request can be taken for the next one. */
        {"Connection", "close"},
    };
    bool is_whole = evhttp_request_get_command(request) == EVHTTP_REQ_HEAD ||
                    evbuffer_add(evhttp_request_get_output_buffer(request), body, length) == 0;
    for (size_t i = 0; is_whole && i < G_N_ELEMENTS(headers); i++)
        is_whole = evhttp_add_header(evhttp_request_get_output_headers(request), headers[i][0],
                                     headers[i][1]) == 0;
    if (!is_whole)
        g_error("there is no memory for an answer");
    evhttp_send_reply(request, status, NULL, NULL);
}

static void refuse(struct evhttp_request *request, int status, const char *reason)
{
    g_autofree char *printable = text_printable(reason);
    g_autofree char *line = g_strconcat(printable, "\n", NULL);
    respond(request, status, PLAIN_TEXT, line, strlen(line));
}

static void add_json(GString *out, JsonNode *taken)
{
    g_autoptr(JsonNode) node = taken;
    g_autofree char *text = json_to_string(node, FALSE);
    g_string_append(out, text);
}

/* The newest first. */
static JsonNode *last_events(char *log)
{
    g_autoptr(JsonArray) events = json_array_new();
    for (size_t length = strlen(log); length > 0 && json_array_get_length(events) < SHOWN_EVENTS;) {
        log[--length] = '\0';
        const char *before = memrchr(log, '\n', length);
        length = before ? (size_t)(before + 1 - log) : 0;
        json_array_add_element(events, event_to_json(log + length));
    }
    return json_node_init_array(json_node_alloc(), events);
}

static void fetch_state(const struct ui *ui, struct client_call *client_call)
{
    g_autofree char *status = client_read_file(ui->directory, "status.json", &client_call->error);
    g_autofree char *log =
        status ? client_read_file(ui->directory, "events", &client_call->error) : NULL;
    if (!log)
        return;
    g_autofree char *directory = text_printable(ui->directory);
    g_string_append_printf(client_call->answer, "{\"status\": %s, \"events\": ", status);
    add_json(client_call->answer, last_events(log));
    g_string_append(client_call->answer, ", \"directory\": ");
    add_json(client_call->answer, json_node_init_string(json_node_alloc(), directory));
    g_string_append(client_call->answer, "}\n");
}

static void fetch_health(const struct ui *ui, struct client_call *client_call)
{
    g_autofree char *health = client_read_file(ui->directory, "array/health", &client_call->error);
    if (health)
        g_string_append(client_call->answer, health);
}

static void run_client_call(gpointer work, gpointer context)
{
    struct client_call *client_call = work;
    const struct ui *ui = context;
    if (client_call->purpose == CALL_COMMAND)
        (void)client_command(ui->directory, client_call->line, client_call->answer,
                             &client_call->error);
    else if (client_call->purpose == CALL_STATE)
        fetch_state(ui, client_call);
    else
        fetch_health(ui, client_call);
    g_async_queue_push(ui->ended_calls, client_call);
    /* It fails only if the count is full, and then the loop wakes anyway. */
    (void)eventfd_write(ui->ended_signal, 1);
}

static void end_client_call(struct client_call *client_call)
{
    const GError *error = client_call->error;
    if (error)
        refuse(client_call->request,
               client_call->line && error->code != ENOTCONN ? CONFLICT : HTTP_SERVUNAVAIL,
               error->message);
    else
        respond(client_call->request, HTTP_OK,
                client_call->purpose == CALL_STATE ? JSON_TEXT : PLAIN_TEXT,
                client_call->answer->str, client_call->answer->len);
    g_clear_error(&client_call->error);
    g_string_free(client_call->answer, TRUE);
    g_free(client_call->line);
    g_free(client_call);
}

static void on_ended_calls(evutil_socket_t fd, short what, void *context)
{
    (void)what;
    const struct ui *ui = context;
    eventfd_t count;
    if (eventfd_read(fd, &count) != 0)
        return;
    for (struct client_call *ended; (ended = g_async_queue_try_pop(ui->ended_calls));)
        end_client_call(ended);
}

/* Takes `line`. */
static void start_client_call(const struct ui *ui, struct evhttp_request *request,
                              enum call_purpose purpose, char *line)
{
    struct client_call *client_call = g_new(struct client_call, 1);
    *client_call = (struct client_call){request, purpose, line, .answer = g_string_new(NULL)};
    /* If no new thread can be started, the call waits for an old one. */
    (void)g_thread_pool_push(ui->client_threads, client_call, NULL);
}

static void take_command(const struct ui *ui, struct evhttp_request *request)
{
    g_autoptr(GError) error = NULL;
    struct evbuffer *body = evhttp_request_get_input_buffer(request);
    const char *text = (const char *)evbuffer_pullup(body, -1);
    char *line = gate_command(text ? text : "", text ? evbuffer_get_length(body) : 0, &error);
    if (line)
        start_client_call(ui, request, CALL_COMMAND, line);
    else
        refuse(request, error->code == EPERM ? FORBIDDEN : HTTP_BADREQUEST, error->message);
}

static void serve_file(struct evhttp_request *request, const char *page)
{
    static const char *const types[][2] = {
        {".html", "text/html; charset=utf-8"},
        {".css", "text/css; charset=utf-8"},
        {".js", "text/javascript; charset=utf-8"},
    };
    g_autofree char *path = g_strconcat("/", *page ? page : "page.html", NULL);
    g_autoptr(GBytes) bytes =
        g_resource_lookup_data(page_get_resource(), path, G_RESOURCE_LOOKUP_FLAGS_NONE, NULL);
    for (size_t i = 0; bytes && i < G_N_ELEMENTS(types); i++) {
        if (!g_str_has_suffix(path, types[i][0]))
            continue;
        respond(request, HTTP_OK, types[i][1], g_bytes_get_data(bytes, NULL),
                g_bytes_get_size(bytes));
        return;
    }
    refuse(request, HTTP_NOTFOUND, "There is no such page.");
}

static void serve_catalog(struct evhttp_request *request)
{
    g_autoptr(GString) text = g_string_new(NULL);
    add_json(text, catalog_to_json());
    respond(request, HTTP_OK, JSON_TEXT, text->str, text->len);
}

/* Its path is as it was sent, and not decoded. */
static struct knock knock_of(struct evhttp_request *request)
{
    const struct evkeyvalq *headers = evhttp_request_get_input_headers(request);
    const struct evhttp_uri *uri = evhttp_request_get_evhttp_uri(request);
    const char *path = uri ? evhttp_uri_get_path(uri) : NULL;
    const size_t body_bytes = evbuffer_get_length(evhttp_request_get_input_buffer(request));
    return (struct knock){
        path ? path : "",
        evhttp_find_header(headers, "Host"),
        evhttp_find_header(headers, "Origin"),
        evhttp_find_header(headers, "Transfer-Encoding") ? -1 : (int64_t)body_bytes,
    };
}

static void on_request(struct evhttp_request *request, void *context)
{
    const struct ui *ui = context;
    const struct knock knock = knock_of(request);
    const struct refusal refusal = gate_judge(&ui->gate, &knock);
    if (refusal.status != 0) {
        refuse(request, (int)refusal.status, refusal.reason);
        return;
    }
    const char *page = gate_page(&ui->gate, knock.path);
    const bool is_command = g_str_equal(page, "command");
    if (evhttp_request_get_command(request) != (is_command ? EVHTTP_REQ_POST : EVHTTP_REQ_GET))
        refuse(request, HTTP_BADMETHOD, "A command is a POST, and the rest a GET.");
    else if (is_command)
        take_command(ui, request);
    else if (g_str_equal(page, "state"))
        start_client_call(ui, request, CALL_STATE, NULL);
    else if (g_str_equal(page, "health"))
        start_client_call(ui, request, CALL_HEALTH, NULL);
    else if (g_str_equal(page, "catalog"))
        serve_catalog(request);
    else
        serve_file(request, page);
}

static bool make_token(struct gate *gate, GError **error)
{
    uint64_t secret[2];
    if (getrandom(secret, sizeof secret, 0) != sizeof secret)
        return FAIL_HOST(error, -errno, "cannot make a token");
    g_snprintf(gate->token, sizeof gate->token,
               "%016" G_GINT64_MODIFIER "x%016" G_GINT64_MODIFIER "x", secret[0], secret[1]);
    return true;
}

static bool start_client_threads(struct ui *ui, GError **error)
{
    ui->ended_signal = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (ui->ended_signal < 0)
        return FAIL_HOST(error, -errno, "cannot start the server");
    ui->ended_calls = g_async_queue_new();
    ui->client_threads = g_thread_pool_new(run_client_call, ui, MOST_CLIENT_THREADS, FALSE, NULL);
    return true;
}

/* A `*port` of 0 is replaced by the one that the kernel chose. */
static bool listen_on(event_loop *loop, http_server *server, uint16_t *port, GError **error)
{
    struct sockaddr_in address = {
        .sin_family = AF_INET, .sin_port = htons(*port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t length = sizeof address;
    struct evconnlistener *listener = evconnlistener_new_bind(
        loop, NULL, NULL, LEV_OPT_REUSEABLE | LEV_OPT_CLOSE_ON_EXEC | LEV_OPT_CLOSE_ON_FREE, -1,
        (struct sockaddr *)&address, sizeof address);
    if (!listener)
        return FAIL(error, EADDRINUSE,
                    "cannot listen on 127.0.0.1:%u: %s; choose another --port, or leave it out",
                    *port, g_strerror(errno));
    if (!evhttp_bind_listener(server, listener)) {
        evconnlistener_free(listener);
        return FAIL_HOST(error, -ENOMEM, "cannot start the server");
    }
    if (getsockname(evconnlistener_get_fd(listener), (struct sockaddr *)&address, &length) != 0)
        return FAIL_HOST(error, -errno, "cannot learn the server's port");
    *port = ntohs(address.sin_port);
    return true;
}

static http_server *new_server(event_loop *loop, struct ui *ui)
{
    g_autoptr(http_server) server = evhttp_new(loop);
    if (!server || evhttp_set_flags(server, EVHTTP_SERVER_LINGERING_CLOSE) != 0)
        return NULL;
    evhttp_set_max_headers_size(server, MOST_HEADER_BYTES);
    evhttp_set_max_body_size(server, MOST_KEPT_BYTES);
    evhttp_set_allowed_methods(server, UINT16_MAX);
    evhttp_set_gencb(server, on_request, ui);
    return g_steal_pointer(&server);
}

static loop_event *watch(event_loop *loop, int source, short what, event_callback_fn callback,
                         void *context)
{
    g_autoptr(loop_event) event =
        event_new(loop, source, (short)(what | EV_PERSIST), callback, context);
    return event && event_add(event, NULL) == 0 ? g_steal_pointer(&event) : NULL;
}

static void on_signal(evutil_socket_t number, short what, void *loop)
{
    (void)number;
    (void)what;
    (void)event_base_loopbreak(loop);
}

static int fail_to_serve(void)
{
    g_autoptr(GError) error = NULL;
    error_set_host(&error, -errno, "cannot serve the page");
    return cli_fail(EXIT_REFUSED, error);
}

/* Until a signal comes. Returns the exit status. */
static int serve(struct ui *ui)
{
    g_autoptr(GError) error = NULL;
    g_autoptr(event_loop) loop = event_base_new();
    if (!loop)
        return fail_to_serve();
    g_autoptr(http_server) server = new_server(loop, ui);
    g_autoptr(loop_event) ended = watch(loop, ui->ended_signal, EV_READ, on_ended_calls, ui);
    g_autoptr(loop_event) interrupt = watch(loop, SIGINT, EV_SIGNAL, on_signal, loop);
    g_autoptr(loop_event) terminate = watch(loop, SIGTERM, EV_SIGNAL, on_signal, loop);
    if (!server || !ended || !interrupt || !terminate || signal(SIGPIPE, SIG_IGN) == SIG_ERR)
        return fail_to_serve();
    if (!listen_on(loop, server, &ui->gate.port, &error))
        return cli_fail(EXIT_REFUSED, error);
    g_autofree char *url =
        g_strdup_printf("http://127.0.0.1:%u/%s/\n", ui->gate.port, ui->gate.token);
    const int status = cli_print(url);
    return status == EXIT_DONE && event_base_dispatch(loop) < 0 ? fail_to_serve() : status;
}

int cli_ui(struct invocation *invocation)
{
    g_autoptr(GError) error = NULL;
    g_autofree char *port_text = NULL;
    uint64_t port = 0;
    const GOptionEntry options[] = {
        {.long_name = "port", .arg = G_OPTION_ARG_FILENAME, .arg_data = &port_text}, {0}};
    if (!cli_options(invocation, options, 1, &error) ||
        !cli_number("--port", port_text, VALUE_COUNT, (struct range){0, UINT16_MAX + 1}, &port,
                    &error))
        return cli_fail(EXIT_USAGE, error);
    g_autofree char *directory = cli_directory(invocation, invocation->words[1]);
    g_autofree char *health = client_read_file(directory, "array/health", &error);
    if (!health)
        return cli_fail(EXIT_REFUSED, error);

    /* Never freed: a thread that waits for a suspended array must not hold up the exit. */
    static struct ui ui;
    ui.directory = g_steal_pointer(&directory);
    ui.gate.port = (uint16_t)port;
    if (!make_token(&ui.gate, &error) || !start_client_threads(&ui, &error))
        return cli_fail(EXIT_REFUSED, error);
    return serve(&ui);
}
