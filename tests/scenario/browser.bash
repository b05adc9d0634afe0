# Headless Chromium, driven through chromedriver's protocol.
# shellcheck shell=bash disable=SC2034

BACKSPACE='\ue003' TAB='\ue004' ENTER='\ue007' ESCAPE='\ue00c' RIGHT='\ue014' DOWN='\ue015' END='\ue010'
WITH_SHIFT=8

# jq takes longer to start than the browser takes to answer, so the simple cases do without it.
json_string() { # TEXT
    local text=${1//\\/\\\\}
    text=${text//\"/\\\"}
    echo "\"${text//$'\n'/\\n}\""
}

# Prints the reply's value.
driver() { # METHOD PATH [JSON]
    local reply
    reply=$(guarded curl --silent --noproxy '*' --fail-with-body -X "$1" "$DRIVER$2" ${3:+--data "$3"}) ||
        fail "$2: $reply" || return
    if [[ $reply =~ ^\{\"value\":(\"([^\\]*)\"|([^\"].*))\}$ ]]; then
        printf '%s\n' "${BASH_REMATCH[2]}${BASH_REMATCH[3]}"
    else
        jq -r .value <<<"$reply"
    fi
}

# Ubuntu's is a snap, or a script that starts one or asks for it. A snap cannot see the test's directory.
needs_browser() {
    local path
    needs_program chromedriver
    path=$(type -P chromedriver)
    if [[ $path == */snap/* || $(realpath "$path") == */snap ]] || grep -qIw snap "$path"; then
        skip "needs a chromedriver that is not a snap"
    fi
}

open_browser() { # URL
    local flags=(--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
        --disable-component-update --disable-sync "--user-data-dir=$WORK/browser")
    # As root, Chromium does not start with its sandbox.
    ((EUID != 0)) || flags+=(--no-sandbox)
    needs_browser
    HOME=$WORK in_background chromedriver --port=0 >driver.log
    eventually grep 'started successfully' driver.log
    DRIVER=http://127.0.0.1:$(grep -oP 'successfully on port \K[0-9]+' driver.log)
    DRIVER+=/session/$(driver POST /session "$(jq -n '{capabilities: {alwaysMatch: {
        timeouts: {script: 15000}, "goog:loggingPrefs": {browser: "ALL"},
        "goog:chromeOptions": {args: $ARGS.positional}}}}' \
        --args -- "${flags[@]}")" | jq -r .sessionId)
    defer driver DELETE ''
    resize 1280 1000
    driver POST /url "$(jq -n --arg url "$1" '{$url}')" >/dev/null
}

devtools() { # COMMAND PARAMETERS
    driver POST /goog/cdp/execute "{\"cmd\": \"$1\", \"params\": $2}" >/dev/null
}

resize() { # WIDTH HEIGHT
    devtools Emulation.setDeviceMetricsOverride \
        "{\"width\": $1, \"height\": $2, \"deviceScaleFactor\": 1, \"mobile\": false}"
}

evaluate() { # EXPRESSION
    driver POST /execute/sync "{\"script\": $(json_string "return $1"), \"args\": []}"
}

text_of() { # SELECTOR
    evaluate "[...document.querySelectorAll('$1')].map((element) => element.innerText).join('|')"
}

has_text() { # SELECTOR PATTERN
    text_of "$1" | grep -E -- "$2"
}

sees() { # SELECTOR PATTERN
    eventually has_text "$@" || fail "$1 has: $(text_of "$1")"
}

is_there() { # SELECTOR
    [[ $(evaluate "document.querySelector('$1') !== null") == true ]]
}

# Waits for it to be there and up to date, brings it into view, and has the pointer come from elsewhere.
element_of() { # SELECTOR
    evaluate "(async () => {
        let element;
        while (!(element = document.querySelector('$1')) || element.closest('.stale'))
            await new Promise(requestAnimationFrame);
        element.scrollIntoView({block: 'center'});
        document.dispatchEvent(new PointerEvent('pointermove'));
        return element;
    })()" | cut -d '"' -f 4 | grep . || fail "there is no $1"
}

click() { # SELECTOR
    local element
    element=$(element_of "$1") && driver POST "/element/$element/click" '{}' >/dev/null
}

# Prints the middle of it, as members of a JSON object.
place_of() { # SELECTOR
    evaluate "(({x, y, width, height}) => \`\"x\": \${x + width / 2}, \"y\": \${y + height / 2}\`)(
        document.querySelector('$1').getBoundingClientRect())"
}

# COUNT is 2 for the second half of a double click.
click_at() { # PLACE COUNT [MODIFIERS]
    local type
    for type in mousePressed mouseReleased; do
        devtools Input.dispatchMouseEvent \
            "{\"type\": \"$type\", $1, \"button\": \"left\", \"clickCount\": $2, \"modifiers\": ${3:-0}}"
    done
}

type_in() { # SELECTOR TEXT
    driver POST "/element/$(element_of "$1")/value" "{\"text\": $(json_string "$2")}" >/dev/null
}

# What a keyboard sends while Enter is held down.
repeat_enter() {
    devtools Input.dispatchKeyEvent \
        '{"type": "keyDown", "key": "Enter", "text": "\r", "windowsVirtualKeyCode": 13, "autoRepeat": true}'
}

press() { # KEY...
    local key strokes=
    for key; do
        strokes+="{\"type\": \"keyDown\", \"value\": \"$key\"}, {\"type\": \"keyUp\", \"value\": \"$key\"},"
    done
    driver POST /actions "{\"actions\": [{\"type\": \"key\", \"id\": \"keys\", \"actions\": [${strokes%,}]}]}" \
        >/dev/null
}

focused() {
    evaluate "document.activeElement.getAttribute('aria-label')"
}

prefer() { # light|dark
    devtools Emulation.setEmulatedMedia \
        "{\"features\": [{\"name\": \"prefers-color-scheme\", \"value\": \"$1\"}]}"
}

console_is_clean() {
    driver POST /se/log '{"type": "browser"}' >console
    same "$(jq -c '[.[].message]' console)" '[]'
}

# Kept only if SCREENSHOTS names a directory.
screenshot() { # NAME
    [[ -z ${SCREENSHOTS:-} ]] || driver GET /screenshot | base64 -d >"$SCREENSHOTS/$1.png"
}
