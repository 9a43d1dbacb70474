FROM node:24-trixie-slim AS build
WORKDIR /app
COPY package.json package-lock.json tsconfig.json LICENSE ./
COPY scripts/build.mjs scripts/
COPY src src
# The build installs without install scripts, so the image needs no compiler.
RUN npm run build && npm prune --omit=dev --ignore-scripts

FROM node:24-trixie-slim
WORKDIR /app
COPY --from=build /app/package.json /app/LICENSE ./
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
RUN ln -s /app/dist/cli/main.js /usr/local/bin/treering && install -d -m 0700 -o node -g node /data
USER node
ENV NODE_ENV=production TREERING_DATA=/data TREERING_HOST=0.0.0.0 TREERING_PORT=8027
VOLUME /data
EXPOSE 8027
HEALTHCHECK --start-period=60s CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.TREERING_PORT}/readyz`).then((r) => process.exit(r.ok ? 0 : 1))"]
ENTRYPOINT ["treering"]
CMD ["serve"]
