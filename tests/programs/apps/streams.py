"""An asyncio server that tells each client its address, or with an address its client."""

import asyncio
import sys


async def answer(_, writer):
    writer.write(repr(writer.get_extra_info("peername")).encode())
    writer.close()


async def ask(host):
    reader, writer = await asyncio.open_connection(host, 80)
    return await reader.read() == repr(writer.get_extra_info("sockname")).encode()


async def main():
    if sys.argv[1:]:
        print(sum(await asyncio.gather(*(ask(sys.argv[1]) for _ in range(20)))), "echoes")
    else:
        server = await asyncio.start_server(answer, port=80)
        print("serving", flush=True)
        await server.serve_forever()


asyncio.run(main())
