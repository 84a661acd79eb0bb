#!/usr/bin/env escript
%%! +S 1 +sbwt none +sbwtdcpu none +sbwtdio none
%% node.escript DICTIONARY HOST REALM (listen|connect):PORT...
%% A Cx end point that decodes strictly. It reads commands as Erlang terms and writes what it sees as JSON lines.
-module(cx_node).
-mode(compile).
-include_lib("diameter/include/diameter.hrl").
-export([peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, prepare_retransmit/3,
         handle_answer/4, handle_error/4, handle_request/3]).

-define(APPLICATION, #{'Vendor-Id' => 10415, 'Auth-Application-Id' => [16777216]}).

main([Dictionary, Host, Realm | Transports]) ->
    {ok, [Forms]} = diameter_make:codec({path, Dictionary}, [return, forms]),
    {ok, cx, Code} = compile:forms(Forms),
    {module, cx} = code:load_binary(cx, "cx", Code),
    persistent_term:put(common, #{'Origin-Host' => Host, 'Origin-Realm' => Realm, 'Auth-Session-State' => 1,
                                  'Vendor-Specific-Application-Id' => ?APPLICATION}),
    ok = diameter:start(),
    Main = self(),
    spawn_link(fun() -> diameter:subscribe(node), Main ! subscribed, watch() end),
    receive subscribed -> ok end,
    ok = diameter:start_service(node, [
        {'Origin-Host', Host}, {'Origin-Realm', Realm}, {'Vendor-Id', 0}, {'Product-Name', "OTP"},
        {'Supported-Vendor-Id', [10415]},
        {'Vendor-Specific-Application-Id', [[{'Vendor-Id', 10415}, {'Auth-Application-Id', [16777216]}]]},
        {decode_format, map}, {string_decode, false}, {strict_mbit, true}, {strict_arities, true},
        {application, [{alias, base}, {dictionary, diameter_gen_base_rfc6733}, {module, ?MODULE}]},
        {application, [{alias, cx}, {dictionary, cx}, {module, ?MODULE},
                       {answer_errors, callback}, {request_errors, callback}]}]),
    [add_transport(string:split(Transport, ":")) || Transport <- Transports],
    obey(io:read("")).

add_transport([Role, Port]) ->
    Address = case Role of
        "listen" -> [{port, list_to_integer(Port)}, {reuseaddr, true}];
        "connect" -> [{raddr, {127, 0, 0, 1}}, {rport, list_to_integer(Port)}]
    end,
    {ok, _} = diameter:add_transport(node, {list_to_atom(Role), [
        {transport_config, [{ip, {127, 0, 0, 1}}, {nodelay, true} | Address]},
        {connect_timer, 1000}, {watchdog_timer, 6000}, {capx_timeout, 30000}]}).

obey({ok, Command}) ->
    say(#{event => done, result => run(Command)}),
    obey(io:read(""));
obey(eof) ->
    ok.

run({ask, Name, Count, Avps}) ->
    Common = #{'Origin-Host' := Host} = persistent_term:get(common),
    Request = fun() -> [Name | maps:merge(Common#{'Session-Id' => diameter:session_id(Host)}, Avps)] end,
    [diameter:call(node, cx, Request(), [{timeout, 30000}]) || _ <- lists:seq(1, Count)];
run({answer_with, Avps}) ->
    persistent_term:put(extra, Avps);
run(disconnect) ->
    diameter:remove_transport(node, true).

watch() ->
    receive
        #diameter_event{info = {up, _, _, _, #diameter_packet{} = Exchange}} -> say((describe(Exchange))#{event => up});
        #diameter_event{info = Info} when is_tuple(Info) -> say(#{event => element(1, Info)});
        _ -> ok
    end,
    watch().

handle_request(#diameter_packet{msg = [Name | #{'Session-Id' := Session}]} = Packet, _Service, _Peer) ->
    say((describe(Packet))#{event => request}),
    Avps = maps:merge(persistent_term:get(common), persistent_term:get(extra, #{})),
    {reply, [maps:get(Name, #{'UAR' => 'UAA', 'RTR' => 'RTA'}) | Avps#{'Session-Id' => Session, 'Result-Code' => [2001]}]}.

handle_answer(Packet, _Request, _Service, _Peer) -> describe(Packet).
handle_error(Reason, _Request, _Service, _Peer) -> {error, Reason}.
pick_peer([Peer | _], _Remote, _Service, _State) -> {ok, Peer}.
prepare_request(Packet, _Service, _Peer) -> {send, Packet}.
prepare_retransmit(Packet, _Service, _Peer) -> {send, Packet}.
peer_up(_Service, _Peer, State) -> State.
peer_down(_Service, _Peer, State) -> State.

describe(#diameter_packet{msg = [Name | Avps], errors = Errors}) -> #{name => Name, avps => Avps, errors => Errors}.

say(Event) -> io:format("~s~n", [json(Event)]).

json(Number) when is_integer(Number) -> integer_to_list(Number);
json(Atom) when is_atom(Atom) -> json(atom_to_binary(Atom));
json(Text) when is_binary(Text) -> [$", [escape(Byte) || <<Byte>> <= Text], $"];
json(#diameter_avp{code = Code, value = Value}) -> json(#{code => Code, value => Value});
json(Tuple) when is_tuple(Tuple) -> json(tuple_to_list(Tuple));
json(List) when is_list(List) -> [$[, lists:join($,, [json(Item) || Item <- List]), $]];
json(Map) when is_map(Map) -> [${, lists:join($,, [[json(K), $:, json(V)] || {K, V} <- maps:to_list(Map)]), $}].

escape(Byte) when Byte < 32; Byte > 126; Byte == $"; Byte == $\\ -> io_lib:format("\\u~4.16.0b", [Byte]);
escape(Byte) -> Byte.
