// An HTTP server with two cluster workers, or with an address its client.
const cluster = require("node:cluster");
const http = require("node:http");

const [host] = process.argv.slice(2);
if (host) {
  const get = () => new Promise((resolve, reject) => {
    http.get({ host, agent: false }, (response) => {
      const own = `${response.socket.localAddress}:${response.socket.localPort}`;
      response.on("data", (seen) => resolve(`${seen}` === `::ffff:${own}`));
    }).on("error", reject);
  });
  Promise.all(Array.from({ length: 20 }, get))
    .then((results) => console.log(`${results.filter(Boolean).length} echoes`));
} else if (cluster.isPrimary) {
  cluster.fork();
  cluster.fork().on("listening", () => console.log("serving"));
} else {
  http.createServer(({ socket }, response) => response.end(`${socket.remoteAddress}:${socket.remotePort}`))
    .listen(80);
}
